//! Objects and cluster administration: routing, retries and fencing.
