//! Chooses the code that encrypts. Every byte of data passes through it twice on each hop.

use rustls::crypto::{CryptoProvider, aws_lc_rs, ring};

/// The fastest suite comes first.
pub fn provider() -> CryptoProvider {
    let fastest = match is_ring_faster() {
        true => ring::cipher_suite::TLS13_AES_128_GCM_SHA256,
        false => aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256,
    };
    let cipher_suites = vec![fastest, aws_lc_rs::cipher_suite::TLS13_AES_256_GCM_SHA384];
    CryptoProvider { cipher_suites, ..aws_lc_rs::default_provider() }
}

/// AWS-LC uses the vector AES instructions only together with AVX-512. ring uses them with AVX2.
#[cfg(target_arch = "x86_64")]
fn is_ring_faster() -> bool {
    is_x86_feature_detected!("vaes") && !is_x86_feature_detected!("avx512f")
}

#[cfg(not(target_arch = "x86_64"))]
fn is_ring_faster() -> bool {
    false
}
