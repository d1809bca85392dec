//! The cluster's certificate authority.

use std::path::Path;
use std::time::Duration;

use cuttle_model::ClusterId;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyPair, KeyUsagePurpose, PublicKeyData, SanType,
};
use time::OffsetDateTime;
use x509_parser::prelude::{FromDer, X509Certificate};

use crate::credentials::{certificates, malformed, read_pem, write_pem};
use crate::identity::only;
use crate::{CertificateError, Credentials, Identity, Role, tls};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
/// A node whose clock is behind by less than this accepts a new certificate at once.
const BACKDATING: Duration = DAY.saturating_mul(7);
const AUTHORITY_LIFETIME: Duration = DAY.saturating_mul(30 * 365);
const DEFAULT_LIFETIME: Duration = DAY.saturating_mul(5 * 365);

/// Issues certificates. Whoever holds its key can become anyone in the cluster.
pub struct Authority {
    cluster: ClusterId,
    certificate: String,
    key: String,
    issuer: Issuer<'static, KeyPair>,
}

impl Authority {
    /// Draws a new key.
    pub fn create(cluster: ClusterId) -> Result<Self, CertificateError> {
        let key = KeyPair::generate().map_err(cannot_issue)?;
        let mut params = parameters(cluster, "Cuttle authority", AUTHORITY_LIFETIME);
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        Self::from_pem(&params.self_signed(&key).map_err(cannot_issue)?.pem(), &key.serialize_pem())
    }

    /// The first certificate must be that of `key`. Any others are passed on as trusted too.
    pub fn from_pem(certificate: &str, key: &str) -> Result<Self, CertificateError> {
        let pair = KeyPair::from_pem(key).map_err(malformed("ca.key"))?;
        let der = certificates("ca.crt", certificate)?.swap_remove(0);
        let (_, parsed) = X509Certificate::from_der(&der).map_err(malformed("ca.crt"))?;
        if parsed.public_key().raw != pair.subject_public_key_info() {
            return Err(malformed("ca.key")("it is not the key of ca.crt"));
        }
        let cluster = only(parsed.subject().iter_organization()).and_then(|cluster| cluster.parse().ok());
        Ok(Self {
            cluster: cluster.ok_or_else(|| malformed("ca.crt")("it names no cluster"))?,
            certificate: certificate.into(),
            key: key.into(),
            issuer: Issuer::from_ca_cert_der(&der, pair).map_err(malformed("ca.crt"))?,
        })
    }

    /// Reads `ca.crt` and `ca.key`.
    pub fn load(folder: impl AsRef<Path>) -> Result<Self, CertificateError> {
        Self::from_pem(&read_pem(folder.as_ref(), "ca.crt")?, &read_pem(folder.as_ref(), "ca.key")?)
    }

    /// Writes `ca.key`, which only the owner can read, and then `ca.crt`. Creates the folder if need be.
    pub fn save(&self, folder: impl AsRef<Path>) -> Result<(), CertificateError> {
        write_pem(folder.as_ref(), "ca.key", &self.key)?;
        write_pem(folder.as_ref(), "ca.crt", &self.certificate)
    }

    pub fn cluster(&self) -> ClusterId {
        self.cluster
    }

    pub fn certificate_pem(&self) -> &str {
        &self.certificate
    }

    pub fn key_pem(&self) -> &str {
        &self.key
    }

    /// Issues a certificate for five years, with a new key.
    pub fn issue(&self, identity: &Identity) -> Result<Credentials, CertificateError> {
        self.issue_for(identity, DEFAULT_LIFETIME)
    }

    /// Issues a certificate that ends after `lifetime`, or after thirty years if that is sooner.
    pub fn issue_for(
        &self,
        identity: &Identity,
        lifetime: Duration,
    ) -> Result<Credentials, CertificateError> {
        let mut params = parameters(self.cluster, &identity.name, lifetime.min(AUTHORITY_LIFETIME));
        params.distinguished_name.push(DnType::OrganizationalUnitName, identity.role.name());
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        if !matches!(identity.role, Role::Node | Role::Admin | Role::Client) {
            params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
        }
        for volume in &identity.volumes {
            params.subject_alt_names.push(SanType::URI(volume.uri().try_into().map_err(cannot_issue)?));
        }
        let key = KeyPair::generate().map_err(cannot_issue)?;
        let certificate = params.signed_by(&key, &self.issuer).map_err(cannot_issue)?;
        Ok(Credentials {
            ca: self.certificate.clone(),
            certificate: certificate.pem(),
            key: key.serialize_pem(),
        })
    }

    /// Whether `credentials` need not be issued again: they are whole, come from this authority, name
    /// `identity`, and have more than a third of their life left.
    pub fn is_current(&self, credentials: &Credentials, identity: &Identity) -> bool {
        let check = || {
            let loaded = tls::Loaded::new(self.cluster, credentials).ok()?;
            let chain = credentials.chain().ok()?;
            let validity = X509Certificate::from_der(&chain[0]).ok()?.1.validity().clone();
            let (start, end) = (validity.not_before.to_datetime(), validity.not_after.to_datetime());
            let is_fresh = (end - OffsetDateTime::now_utc()) * 3 > end - start - BACKDATING;
            Some(is_fresh && loaded.identity == *identity && loaded.trusts(&chain[0]))
        };
        credentials.ca == self.certificate && check() == Some(true)
    }
}

/// Leaves the key out.
impl std::fmt::Debug for Authority {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Authority").field("cluster", &self.cluster).finish_non_exhaustive()
    }
}

fn parameters(cluster: ClusterId, name: &str, lifetime: Duration) -> CertificateParams {
    let now = OffsetDateTime::now_utc();
    let mut params = CertificateParams::default();
    (params.not_before, params.not_after) = (now - BACKDATING, now + lifetime);
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::OrganizationName, cluster.to_string());
    params.distinguished_name.push(DnType::CommonName, name);
    params
}

fn cannot_issue(cause: rcgen::Error) -> CertificateError {
    CertificateError::Issue { cause: cause.to_string() }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_saved_authority_knows_its_certificates_and_no_others() {
        let folder = tempfile::tempdir().unwrap();
        let osd = Identity::new(Role::Osd, "osd");
        let [ours, theirs] = [(); 2].map(|()| Authority::create(ClusterId::default()).unwrap());
        let issued = ours.issue(&osd).unwrap();
        ours.save(folder.path()).unwrap();
        let ours = Authority::load(folder.path()).unwrap();
        assert_eq!(folder.path().join("ca.key").metadata().unwrap().permissions().mode() & 0o077, 0);
        assert!(ours.is_current(&issued, &osd));

        let foreign = theirs.issue(&osd).unwrap();
        let cases = [
            ("another role", ours.issue(&Identity::new(Role::Mon, "osd")).unwrap()),
            ("at its end", ours.issue_for(&osd, Duration::ZERO).unwrap()),
            ("another key", Credentials { key: foreign.key.clone(), ..issued.clone() }),
            ("another signer", Credentials { ca: issued.ca.clone(), ..foreign.clone() }),
            ("another authority", foreign),
        ];
        for (name, credentials) in cases {
            assert!(!ours.is_current(&credentials, &osd), "{name}");
        }
        assert!(Authority::from_pem(ours.certificate_pem(), theirs.key_pem()).is_err());
    }

    #[test]
    fn certificates_are_backdated() {
        let authority = Authority::create(ClusterId::default()).unwrap();
        let chain = authority.issue(&Identity::new(Role::Mon, "mon")).unwrap().chain().unwrap();
        let start = X509Certificate::from_der(&chain[0]).unwrap().1.validity().not_before.to_datetime();
        assert!(start < OffsetDateTime::now_utc() - DAY);
    }
}
