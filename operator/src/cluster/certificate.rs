//! The certificate that gateways show to clients.
//!
//! Invariant: its authority is not the cluster's own, so trusting one grants nothing of the other.

use std::collections::BTreeSet;
use std::net::IpAddr;

use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyPair, KeyUsagePurpose, PublicKeyData,
};
use time::{Duration, OffsetDateTime};
use x509_parser::extensions::GeneralName;
use x509_parser::pem::{Pem, parse_x509_pem};

use crate::api::conditions::Verdict;
use crate::keys::{self, text};
use crate::kubernetes::Manifest;

/// Created once and never changed. It has no owner, so clients' trust outlives the `StorageCluster`.
pub const AUTHORITY_SECRET: &str = "cuttle-serving-ca";

const BACKDATING: Duration = Duration::days(7);
const AUTHORITY_LIFETIME: Duration = Duration::days(30 * 365);
/// Apple's systems refuse a server's certificate of more than 825 days.
const LIFETIME: Duration = Duration::days(365);
const LIFE_LEFT_MIN: Duration = Duration::days(120);

#[derive(Clone, Debug, PartialEq)]
pub struct Certificate {
    pub authority: Option<String>,
    chain: String,
    key: String,
}

pub fn new_authority(namespace: &str, now: OffsetDateTime) -> Result<Manifest, Verdict> {
    let key = KeyPair::generate().map_err(cannot_issue)?;
    // A trust store finds an authority by its name, and may hold those of several clusters.
    let name = format!("Cuttle gateways {}", crate::digest(&[&key.public_key_pem()], 4));
    let mut params = parameters(Vec::new(), &name, now, AUTHORITY_LIFETIME)?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    let certificate = params.self_signed(&key).map_err(cannot_issue)?.pem();
    Ok(keys::secret(
        namespace,
        AUTHORITY_SECRET,
        [("ca.crt", &*certificate), ("ca.key", &key.serialize_pem())],
    ))
}

impl Certificate {
    pub fn from_secret(secret: &Secret) -> Result<Self, Verdict> {
        let field = |name| text(secret, name).filter(|text| !text.is_empty()).map(str::to_owned);
        let whole = || {
            let found = Self { authority: field("ca.crt"), chain: field("tls.crt")?, key: field("tls.key")? };
            // OpenSSL may put a curve's parameters before the key.
            let key = KeyPair::from_pem(&found.key[found.key.rfind("-----BEGIN")?..]).ok()?;
            let leaf = first_block(&found.chain)?;
            (leaf.parse_x509().ok()?.public_key().raw == key.subject_public_key_info()).then_some(found)
        };
        whole().ok_or_else(|| {
            let name = secret.name_any();
            Verdict::no(
                "CertificateInvalid",
                format!("the Secret {name} needs tls.crt and its tls.key, in PEM"),
            )
        })
    }

    /// Keeps `stored` if it comes from this authority, has just these names, and is not near its end.
    pub fn renew(
        stored: Option<&Self>,
        authority: &Secret,
        names: &BTreeSet<String>,
        now: OffsetDateTime,
    ) -> Result<Self, Verdict> {
        let load = || {
            let (certificate, key) = (text(authority, "ca.crt")?, text(authority, "ca.key")?);
            Some((certificate, Issuer::from_ca_cert_pem(certificate, KeyPair::from_pem(key).ok()?).ok()?))
        };
        let (root, issuer) = load().ok_or_else(|| {
            let message =
                format!("the Secret {AUTHORITY_SECRET} is damaged; restore it, or delete it for a new one");
            Verdict::no("CertificateInvalid", message)
        })?;
        let is_current = |stored: &&Self| {
            let fits = |(found, end)| found == *names && end - now > LIFE_LEFT_MIN;
            stored.authority.as_deref() == Some(root) && stored.names_and_end().is_some_and(fits)
        };
        if let Some(stored) = stored.filter(is_current) {
            return Ok(stored.clone());
        }
        let mut params = parameters(names.iter().cloned().collect(), "Cuttle gateway", now, LIFETIME)?;
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let key = KeyPair::generate().map_err(cannot_issue)?;
        let chain = params.signed_by(&key, &issuer).map_err(cannot_issue)?.pem();
        Ok(Self { authority: Some(root.into()), chain, key: key.serialize_pem() })
    }

    pub fn manifest(&self, namespace: &str, name: &str) -> Manifest {
        let authority = self.authority.as_deref().map(|authority| ("ca.crt", authority));
        keys::secret(
            namespace,
            name,
            [("tls.crt", &*self.chain), ("tls.key", &self.key)].into_iter().chain(authority),
        )
    }

    pub fn names_and_end(&self) -> Option<(BTreeSet<String>, OffsetDateTime)> {
        let block = first_block(&self.chain)?;
        let leaf = block.parse_x509().ok()?;
        let spell = |name: &GeneralName| match *name {
            GeneralName::DNSName(name) => Some(name.to_owned()),
            GeneralName::IPAddress(bytes) => {
                let short = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
                Some(short.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()?.to_string())
            }
            _ => None,
        };
        let names =
            leaf.subject_alternative_name().ok()??.value.general_names.iter().filter_map(spell).collect();
        Some((names, leaf.validity().not_after.to_datetime()))
    }
}

fn first_block(text: &str) -> Option<Pem> {
    parse_x509_pem(text.as_bytes()).ok().map(|(_, block)| block)
}

fn parameters(
    names: Vec<String>,
    subject: &str,
    now: OffsetDateTime,
    lifetime: Duration,
) -> Result<CertificateParams, Verdict> {
    let mut params = CertificateParams::new(names).map_err(cannot_issue)?;
    (params.not_before, params.not_after) = (now - BACKDATING, now + lifetime);
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, subject);
    Ok(params)
}

fn cannot_issue(error: rcgen::Error) -> Verdict {
    Verdict::no("CertificateFailed", format!("cannot issue the gateways' certificate: {error}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kubernetes::Action;
    use crate::testing::realized;

    #[test]
    fn a_certificate_is_renewed_for_its_age_its_names_or_its_authority() {
        let start = OffsetDateTime::UNIX_EPOCH + Duration::days(20_000);
        let [ours, other] = [(); 2]
            .map(|()| realized::<Secret>(&[Action::Create(new_authority("a", start).unwrap())]).remove(0));
        let names = BTreeSet::from(["*.s3.example.com", "192.0.2.1", "fd00::7"].map(String::from));
        let first = Certificate::renew(None, &ours, &names, start).unwrap();
        let cases = [
            ("young", &ours, names.clone(), 200, true),
            ("old", &ours, names.clone(), 250, false),
            ("other names", &ours, ["192.0.2.1".into()].into(), 0, false),
            ("another authority", &other, names, 0, false),
        ];
        for (case, authority, names, days, is_kept) in cases {
            let next =
                Certificate::renew(Some(&first), authority, &names, start + Duration::days(days)).unwrap();
            assert_eq!((next == first, next.names_and_end().unwrap().0), (is_kept, names), "{case}");
        }
    }
}
