# The link, the kernel and the noise model are chosen from the data.
name: auto
