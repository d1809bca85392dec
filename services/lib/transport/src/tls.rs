//! Turns credentials into TLS 1.3 settings, and follows the files as they change.
//!
//! Invariant: the settings in use always come from one consistent set of files. A set that is
//! half-written or broken is ignored, and the last good one stays.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use cuttle_model::ClusterId;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{Resumption, verify_server_cert_signed_by_trust_anchor};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::version::TLS13;
use rustls::{
    ClientConfig, CommonState, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme,
};

use crate::credentials::{certificates, malformed};
use crate::{CertificateError, Credentials, Identity};

pub struct Reloader {
    cluster: ClusterId,
    folder: PathBuf,
    /// The files as last read, good or not, and the last good settings.
    state: Mutex<(Credentials, Arc<Loaded>)>,
}

pub struct Loaded {
    pub identity: Identity,
    pub client: Arc<ClientConfig>,
    pub server: Arc<ServerConfig>,
    cluster: ClusterId,
    verifier: Arc<dyn ClientCertVerifier>,
}

impl Reloader {
    pub fn new(cluster: ClusterId, folder: &Path) -> Result<Self, CertificateError> {
        let credentials = Credentials::load(folder)?;
        let loaded = Arc::new(Loaded::new(cluster, &credentials)?);
        Ok(Self { cluster, folder: folder.into(), state: Mutex::new((credentials, loaded)) })
    }

    /// Reads the files on each call, which costs far less than the handshake that follows.
    pub fn current(&self) -> Arc<Loaded> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let (seen, loaded) = &mut *state;
        if let Ok(credentials) = Credentials::load(&self.folder)
            && credentials != *seen
        {
            match Loaded::new(self.cluster, &credentials) {
                Ok(new) => {
                    tracing::info!(folder = %self.folder.display(), "loaded new certificates");
                    *loaded = Arc::new(new);
                }
                Err(error) => tracing::warn!(%error, "keeping the previous certificates"),
            }
            *seen = credentials;
        }
        loaded.clone()
    }
}

impl Loaded {
    pub fn new(cluster: ClusterId, credentials: &Credentials) -> Result<Self, CertificateError> {
        let (found, identity) = credentials.subject()?;
        if found != cluster {
            return Err(CertificateError::OtherCluster { expected: cluster, found });
        }
        let chain = credentials.chain()?;
        let key = PrivateKeyDer::from_pem_slice(credentials.key.as_bytes())
            .map_err(|_| malformed("tls.key")("it holds no private key"))?;
        let mut roots = RootCertStore::empty();
        for root in certificates("ca.crt", &credentials.ca)? {
            roots.add(root).map_err(malformed("ca.crt"))?;
        }
        let roots = Arc::new(roots);
        let provider = Arc::new(crate::cipher::provider());
        let algorithms = provider.signature_verification_algorithms;

        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
            .build()
            .map_err(malformed("ca.crt"))?;
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])
            .expect("the suites are those of TLS 1.3")
            .with_client_cert_verifier(verifier.clone())
            .with_single_cert(chain.clone(), key.clone_key())
            .map_err(malformed("tls.key"))?;
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])
            .expect("the suites are those of TLS 1.3")
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(AnyHost { roots, algorithms }))
            .with_client_auth_cert(chain, key)
            .map_err(malformed("tls.key"))?;
        server.alpn_protocols = vec![b"h2".into()];
        client.alpn_protocols = vec![b"h2".into()];
        // A resumed session would skip the check of a certificate that has since expired.
        server.send_tls13_tickets = 0;
        client.resumption = Resumption::disabled();
        client.enable_sni = false;
        Ok(Self { identity, client: Arc::new(client), server: Arc::new(server), cluster, verifier })
    }

    pub fn trusts(&self, certificate: &CertificateDer<'_>) -> bool {
        self.verifier.verify_client_cert(certificate, &[], UnixTime::now()).is_ok()
    }

    /// The other end of a finished handshake, if it belongs to this cluster.
    pub fn peer(&self, session: &CommonState) -> Option<Identity> {
        let (cluster, identity) = Identity::parse(session.peer_certificates()?.first()?)?;
        (cluster == self.cluster).then_some(identity)
    }
}

/// Checks a server's chain and signature, but not its host name, since pods change address. The
/// connector checks its role instead.
#[derive(Debug)]
struct AnyHost {
    roots: Arc<RootCertStore>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for AnyHost {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let parsed = ParsedCertificate::try_from(certificate)?;
        verify_server_cert_signed_by_trust_anchor(
            &parsed,
            &self.roots,
            intermediates,
            now,
            self.algorithms.all,
        )?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(rustls::PeerIncompatible::Tls12NotOffered.into())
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
