//! CRUSH and the balancer.
