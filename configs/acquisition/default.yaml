# Each scheme's own.
name: ${oc.select:scheme._acquisition,cucb}
rho: null
