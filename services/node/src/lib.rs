//! What runs beside workloads: NBD, FUSE, loop devices and CSI.
