//! Who a certificate says that its holder is.
//!
//! The subject is `O=<cluster id>, OU=<role>, CN=<name>`. Each volume of a client is an alternative name,
//! the URI `urn:cuttle:volume:<namespace>:<name>`.

use std::fmt;

use cuttle_model::{ClusterId, Namespace};
use x509_parser::prelude::{AttributeTypeAndValue, FromDer, GeneralName, X509Certificate};

const VOLUME_PREFIX: &str = "urn:cuttle:volume:";

/// What the holder of a certificate is to the cluster.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
#[non_exhaustive]
pub enum Role {
    Mon,
    Osd,
    Mds,
    Gateway,
    Auth,
    /// The CSI plugin on a node.
    Node,
    Admin,
    /// May use only the volumes that its certificate names.
    Client,
}

#[derive(Clone, Debug, Eq, PartialEq, thiserror::Error)]
#[error("{0:?} is not a role; use mon, osd, mds, gateway, auth, node, admin or client")]
pub struct UnknownRole(String);

/// A volume that a client may use. The namespace keeps the grant from passing to a later volume of the
/// same name.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct VolumeGrant {
    pub name: String,
    pub namespace: Namespace,
}

/// The holder of a certificate.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Identity {
    pub role: Role,
    /// For logs and messages. It grants nothing.
    pub name: String,
    /// Empty unless the role is [`Role::Client`].
    pub volumes: Vec<VolumeGrant>,
}

impl Role {
    pub const ALL: &[Self] =
        &[Self::Mon, Self::Osd, Self::Mds, Self::Gateway, Self::Auth, Self::Node, Self::Admin, Self::Client];
    /// The roles that may send object requests. Check each with [`Identity::may_use_namespace`].
    pub const OBJECT_USERS: &[Self] = &[Self::Mds, Self::Gateway, Self::Node, Self::Admin, Self::Client];

    pub fn name(self) -> &'static str {
        ["mon", "osd", "mds", "gateway", "auth", "node", "admin", "client"][self as usize]
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl std::str::FromStr for Role {
    type Err = UnknownRole;

    fn from_str(text: &str) -> Result<Self, UnknownRole> {
        Self::ALL.iter().copied().find(|role| role.name() == text).ok_or_else(|| UnknownRole(text.to_owned()))
    }
}

impl Identity {
    pub fn new(role: Role, name: impl Into<String>) -> Self {
        Self { role, name: name.into(), volumes: Vec::new() }
    }

    /// A client that may use these volumes and nothing else.
    pub fn client(name: impl Into<String>, volumes: impl IntoIterator<Item = VolumeGrant>) -> Self {
        Self { role: Role::Client, name: name.into(), volumes: volumes.into_iter().collect() }
    }

    /// Whether it may read and write the objects of a namespace.
    pub fn may_use_namespace(&self, namespace: Namespace) -> bool {
        match self.role {
            Role::Client => self.volumes.iter().any(|volume| volume.namespace == namespace),
            role => Role::OBJECT_USERS.contains(&role),
        }
    }

    /// Whether it may read and attach the volume of this name.
    pub fn may_use_volume(&self, name: &str) -> bool {
        match self.role {
            Role::Client => self.volumes.iter().any(|volume| volume.name == name),
            role => Role::OBJECT_USERS.contains(&role),
        }
    }

    /// Reads a certificate without verifying it.
    pub(crate) fn parse(der: &[u8]) -> Option<(ClusterId, Self)> {
        let (_, certificate) = X509Certificate::from_der(der).ok()?;
        let subject = certificate.subject();
        let cluster = only(subject.iter_organization())?.parse().ok()?;
        let role = only(subject.iter_organizational_unit())?.parse().ok()?;
        let mut identity = Self::new(role, only(subject.iter_common_name())?);
        if role == Role::Client {
            let names = certificate.subject_alternative_name().ok()?;
            for name in names.iter().flat_map(|names| &names.value.general_names) {
                if let GeneralName::URI(uri) = name
                    && let Some(grant) = uri.strip_prefix(VOLUME_PREFIX)
                {
                    let (namespace, name) = grant.split_once(':')?;
                    identity
                        .volumes
                        .push(VolumeGrant { name: name.into(), namespace: namespace.parse().ok()? });
                }
            }
        }
        Some((cluster, identity))
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:?}", self.role, self.name)
    }
}

impl VolumeGrant {
    pub(crate) fn uri(&self) -> String {
        format!("{VOLUME_PREFIX}{}:{}", self.namespace, self.name)
    }
}

/// A subject that repeats an attribute could mean either value, so it means nothing.
pub(crate) fn only<'a>(mut values: impl Iterator<Item = &'a AttributeTypeAndValue<'a>>) -> Option<&'a str> {
    let value = values.next()?.as_str().ok()?;
    values.next().is_none().then_some(value)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::Authority;

    fn scoped() -> Identity {
        Identity::client("vm", [VolumeGrant { name: "disk:1".into(), namespace: Namespace(7) }])
    }

    #[test]
    fn only_clients_are_scoped_and_daemons_of_the_core_get_no_objects() {
        assert!(scoped().may_use_namespace(Namespace(7)) && scoped().may_use_volume("disk:1"));
        assert!(!scoped().may_use_namespace(Namespace(0)) && !scoped().may_use_volume("disk"));
        assert!(Identity::new(Role::Node, "a").may_use_namespace(Namespace(9)));
        for role in [Role::Mon, Role::Osd, Role::Auth, Role::Client] {
            assert!(!Identity::new(role, "a").may_use_namespace(Namespace(9)), "{role}");
        }
    }

    #[test]
    fn a_certificate_gives_back_the_identity_that_it_was_issued_for() {
        let authority = Authority::create(ClusterId::default()).unwrap();
        for identity in Role::ALL.iter().map(|&role| Identity::new(role, "a, OU=admin")).chain([scoped()]) {
            assert_eq!(authority.issue(&identity).unwrap().identity().unwrap(), identity);
        }
    }

    #[test]
    fn a_damaged_certificate_never_parses_as_another_role() {
        let credentials = Authority::create(ClusterId::default()).unwrap().issue(&scoped()).unwrap();
        let der = credentials.chain().unwrap()[0].to_vec();
        proptest!(|(at in 0..der.len(), byte: u8, noise: Vec<u8>)| {
            let mut damaged = der.clone();
            damaged[at] = byte;
            for bytes in [&damaged[..], &der[..at], &noise] {
                prop_assert!(Identity::parse(bytes).is_none_or(|(_, identity)| identity.role == Role::Client));
            }
        });
    }
}
