//! The certificate that users see. It is not one of the cluster's own, and grants nothing inside it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use aws_lc_rs::digest::{SHA256, digest};
use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

const RELOAD_PERIOD: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
#[error("cannot use the certificate in {folder:?}: {cause}; it needs tls.crt and tls.key, as PEM")]
pub struct TlsError {
    folder: PathBuf,
    cause: String,
}

/// A folder with `tls.crt` and `tls.key`. Replacing them needs no restart. Clones share it.
#[derive(Clone, Debug)]
pub struct Tls(Arc<Reloader>);

#[derive(Debug)]
struct Reloader {
    folder: PathBuf,
    loaded: Mutex<(Instant, Arc<CertifiedKey>)>,
}

/// The SHA-256 of a certificate, in hexadecimal.
pub fn fingerprint(certificate: &[u8]) -> String {
    data_encoding::HEXLOWER.encode(digest(&SHA256, certificate).as_ref())
}

impl Tls {
    pub fn load(folder: &Path) -> Result<Self, TlsError> {
        let loaded = Mutex::new((Instant::now(), read(folder)?));
        Ok(Self(Arc::new(Reloader { folder: folder.into(), loaded })))
    }

    /// A new certificate for these names and addresses, and its key, both as PEM.
    pub fn self_signed(names: &[&str]) -> Result<(String, String), rcgen::Error> {
        let names: Vec<String> = names.iter().map(|&name| name.into()).collect();
        let made = rcgen::generate_simple_self_signed(names)?;
        Ok((made.cert.pem(), made.signing_key.serialize_pem()))
    }

    /// The [`fingerprint`] of the certificate that a new connection gets.
    pub fn fingerprint(&self) -> String {
        fingerprint(&self.0.current().cert[0])
    }

    pub(crate) fn config(&self, protocols: &[&[u8]]) -> Arc<ServerConfig> {
        let mut config = ServerConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()
            .expect("the provider has the default versions")
            .with_no_client_auth()
            .with_cert_resolver(self.0.clone());
        config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
        config.into()
    }
}

impl Reloader {
    fn current(&self) -> Arc<CertifiedKey> {
        let (checked, key) = &mut *self.loaded.lock();
        if checked.elapsed() >= RELOAD_PERIOD {
            *checked = Instant::now();
            match read(&self.folder) {
                Ok(new) => *key = new,
                Err(error) => tracing::warn!(%error, "keeping the old certificate"),
            }
        }
        key.clone()
    }
}

impl ResolvesServerCert for Reloader {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current())
    }
}

/// Fails unless there is a certificate, and the key is its own.
fn read(folder: &Path) -> Result<Arc<CertifiedKey>, TlsError> {
    let read = || -> Result<_, Box<dyn std::error::Error>> {
        let chain = CertificateDer::pem_file_iter(folder.join("tls.crt"))?.collect::<Result<_, _>>()?;
        let key = PrivateKeyDer::from_pem_file(folder.join("tls.key"))?;
        let key = CertifiedKey::from_der(chain, key, &default_provider())?;
        key.end_entity_cert()?;
        Ok(key)
    };
    read().map(Arc::new).map_err(|cause| TlsError { folder: folder.into(), cause: cause.to_string() })
}

#[cfg(test)]
mod tests {
    use std::fs::write;

    use super::*;

    #[test]
    fn a_new_certificate_is_used_once_its_key_is_there_too() {
        let folder = tempfile::tempdir().unwrap();
        let put = |name: &str, text: &str| write(folder.path().join(name), text).unwrap();
        let (old, new) = (Tls::self_signed(&["a"]).unwrap(), Tls::self_signed(&["b"]).unwrap());
        put("tls.key", &old.1);
        put("tls.crt", "");
        assert!(Tls::load(folder.path()).is_err());
        put("tls.crt", &old.0);
        let tls = Tls::load(folder.path()).unwrap();
        let later = || {
            tls.0.loaded.lock().0 -= RELOAD_PERIOD;
            tls.fingerprint()
        };
        let first = later();
        put("tls.crt", &new.0);
        assert_eq!(later(), first);
        put("tls.key", &new.1);
        assert_eq!(later(), fingerprint(&CertificateDer::from_pem_slice(new.0.as_bytes()).unwrap()));
    }
}
