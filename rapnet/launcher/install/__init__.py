"""`--install`: putting this very rapnet, its libraries and the plugins in use on a host."""
