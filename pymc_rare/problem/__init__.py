"""What every model compiles to, and all that methods and kernels see of it: functions of standard normals."""
