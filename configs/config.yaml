defaults:
  - _self_
  - problem: branin
  - scheme: MSA
  - model: default
  - acquisition: default
  - optimizer: candidates
  - experiment: null
  - override hydra/sweeper: grids

seed: 0
seeds: null  # a count from 0, or a list: one job then runs them all, unless you also give a seed
metrics: [error_rate, f1]  # also precision, recall, coverage, and module.name of a function of (result, problem)
comparison: null  # a name under which a report keeps these runs apart from the folder's others
device: cpu
budget: ${problem.budget}
tolerance: null
c_bt: ${problem.c_bt}
T_sim: ${problem.T_sim}
initial_sites: ${problem.initial_sites}
initial_replicates: ${problem.initial_replicates}
refit_every: ${problem.refit_every}
workers: 1
overlap: false
journal: null  # a path; the same command then resumes from it
same_simulator: false  # whether the simulator is the journal's, under another name or path
threads: 1  # torch's; a fixed number makes results the same in any sweep
progress: null  # a bar: true, false, or null for one only on a terminal

# Every key that a problem's file may set. Null leaves the choice to the library.
problem:
  # What to run: exactly one of these five.
  builder: null  # a function of noise_variance that returns an adabatch.problems.Problem
  table: null  # a file of measured values, with the output in its last column
  function: null  # your simulator, as module.name
  command: null  # your program, as a list of arguments
  option: null  # an adabatch.bermudan.Option

  arguments: {}  # for the builder. If it takes seed, it also gets the run's
  bounds: null
  threshold: null  # none for no limit, beside a minimize that names an output
  side: null
  measure: null
  feasible: null  # a condition such as wall < servers, or module.name of a function
  crashes: null  # where the simulator always fails: unknown, outside or inside the set
  failed: null  # suspect, or ignore if failures have nothing to do with the outputs
  minimize: null  # a formula of the inputs, an output's name, or module.name of a function
  confirm: null
  noise_variance: null
  known_noise: true  # whether the model is told noise_variance
  truth: null  # module.name of the exact mean of (n, d) points, for the error rate
  vectorized: false
  catch: []
  timeout: null

  budget: 2000
  initial_sites: null
  initial_replicates: null
  refit_every: 5
  c_bt: null
  T_sim: 0.01
  replicates: 10
  levels: null
  min_replicates: 5
  max_replicates: null

# Arguments of adabatch.bermudan.price.
pricing:
  paths: 100000
  control_variate: true
  symmetry: true
  upper_bound: false
  outer_paths: 1000
  inner_paths: 200

hydra:
  job:
    name: adabatch
    chdir: false
  # Microseconds keep runs that start together apart.
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
    subdir: ${adabatch_folder:}  # named by the settings, so a sweep can be run again in its folder
