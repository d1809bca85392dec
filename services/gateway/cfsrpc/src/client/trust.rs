//! Which gateway a client believes: one that an authority vouches for, or one with a known certificate.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{
    ClientConfig, ConfigBuilder, DigitallySignedStruct, RootCertStore, SignatureScheme, WantsVerifier,
};
use tokio::io::BufReader;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::ClientError;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
/// rustls asks for 4 KiB at a time.
const RECEIVE_BUFFER_BYTES: usize = 64 << 10;

pub type Stream = tokio_rustls::client::TlsStream<BufReader<TcpStream>>;

/// Trusts the system's authorities, and those in a file.
pub fn authorities(file: Option<&Path>) -> Result<Arc<ClientConfig>, ClientError> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if let Some(file) = file {
        let unreadable = |cause: String| {
            ClientError::Local(io::Error::other(format!(
                "cannot use {file:?}: {cause}; name a certificate in PEM"
            )))
        };
        let read = CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        if roots.add_parsable_certificates(read.map_err(|error| unreadable(error.to_string()))?).0 == 0 {
            return Err(unreadable("it has no certificate".into()));
        }
    }
    Ok(builder().with_root_certificates(roots).with_no_client_auth().into())
}

/// Trusts the one certificate with this fingerprint, whatever it names.
pub fn pinned(fingerprint: &str) -> Arc<ClientConfig> {
    let algorithms = default_provider().signature_verification_algorithms;
    let verifier = Arc::new(Pinned { fingerprint: fingerprint.into(), algorithms });
    builder().dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth().into()
}

fn builder() -> ConfigBuilder<ClientConfig, WantsVerifier> {
    ClientConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()
        .expect("the provider has the default versions")
}

pub async fn connect_plain(address: &str) -> Result<TcpStream, ClientError> {
    let connect = async {
        let tcp = timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await??;
        tcp.set_nodelay(true).map(|()| tcp)
    };
    connect.await.map_err(|source| ClientError::Network { address: address.into(), source })
}

/// `address` is `HOST:PORT`.
pub async fn connect(address: &str, config: Arc<ClientConfig>) -> Result<Stream, ClientError> {
    let tcp = BufReader::with_capacity(RECEIVE_BUFFER_BYTES, connect_plain(address).await?);
    let host = address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
    let handshake = async {
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        timeout(CONNECT_TIMEOUT, TlsConnector::from(config).connect(name, tcp)).await?
    };
    handshake.await.map_err(|source: io::Error| {
        match source.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(cause @ rustls::Error::InvalidCertificate(_)) => {
                ClientError::Untrusted { address: address.into(), cause: cause.to_string() }
            }
            _ => ClientError::Network { address: address.into(), source },
        }
    })
}

#[derive(Debug)]
struct Pinned {
    fingerprint: String,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match cuttle_edge::fingerprint(certificate) == self.fingerprint {
            true => Ok(ServerCertVerified::assertion()),
            false => Err(rustls::Error::General(
                "its certificate is not the one that the web address names".into(),
            )),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
