# For a builder or an option this is gp. For your own function or command it is auto, unless you set one of these keys.
defaults:
  - gp
