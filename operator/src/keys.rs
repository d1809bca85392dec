//! The Secret that makes a cluster the same cluster: its authority, and where its monitors keep their data.
//!
//! Invariant: it is created once, before any daemon, and the operator only ever changes its list of monitors. It
//! has no owner, so it outlives the `StorageCluster` and the release.

use std::path::Path;

use cuttle_transport::{Authority, CertificateError, Config};
use k8s_openapi::api::core::v1::Secret;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::kubernetes::Manifest;

pub const SECRET: &str = "cuttle-keys";
pub const MONITOR_PORT: u16 = 7400;

pub struct Keys {
    pub authority: Authority,
    /// One for each monitor.
    pub homes: Vec<Home>,
}

/// Where a monitor keeps its data.
#[derive(Clone, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(tag = "kind", rename_all = "camelCase")]
pub enum Home {
    Directory {
        node: String,
        path: String,
    },
    Claim {
        /// Inside it. A monitor that was added has a new one, since the claim may hold that of one that has left.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        folder: Option<String>,
    },
}

#[derive(Debug, thiserror::Error)]
#[error("the Secret {SECRET} is damaged ({0}); restore it from its backup")]
pub struct KeysError(String);

impl Keys {
    /// The keys of a new cluster.
    pub fn create(homes: Vec<Home>) -> Result<Self, CertificateError> {
        Ok(Self { authority: Authority::create(cuttle_model::ClusterId(uuid::Uuid::new_v4()))?, homes })
    }

    pub fn from_secret(secret: &Secret) -> Result<Self, KeysError> {
        let field = |name| text(secret, name).ok_or_else(|| KeysError(format!("it lacks {name}")));
        let authority = Authority::from_pem(field("ca.crt")?, field("ca.key")?);
        let homes = serde_json::from_str(field("monitors")?).ok().filter(|homes: &Vec<_>| !homes.is_empty());
        Ok(Self {
            authority: authority.map_err(|error| KeysError(error.to_string()))?,
            homes: homes.ok_or_else(|| KeysError("`monitors` lists no monitors".into()))?,
        })
    }

    pub fn manifest(&self, namespace: &str) -> Manifest {
        let monitors = json!(self.homes).to_string();
        let (certificate, key) = (self.authority.certificate_pem(), self.authority.key_pem());
        secret(namespace, SECRET, [("ca.crt", certificate), ("ca.key", key), ("monitors", &monitors)])
    }

    pub fn config(&self, namespace: &str, certificates: &Path) -> Config {
        let monitors = (0..self.homes.len()).map(|index| monitor_address(namespace, index)).collect();
        Config::new(self.authority.cluster(), monitors, certificates)
    }
}

/// The name of a monitor's StatefulSet, Service and claim.
pub fn monitor_name(index: usize) -> String {
    format!("cuttle-mon-{index}")
}

/// A Service's name resolves before its pod is ready, and to the same address after the pod has moved.
pub fn monitor_address(namespace: &str, index: usize) -> String {
    format!("{}.{namespace}.svc:{MONITOR_PORT}", monitor_name(index))
}

pub fn text<'a>(secret: &'a Secret, name: &str) -> Option<&'a str> {
    str::from_utf8(&secret.data.as_ref()?.get(name)?.0).ok()
}

pub fn secret<'a>(
    namespace: &str,
    name: &str,
    fields: impl IntoIterator<Item = (&'a str, &'a str)>,
) -> Manifest {
    let encode = |(name, text): (&str, &str)| (name.to_owned(), json!(k8s_openapi::ByteString(text.into())));
    let data: serde_json::Map<_, _> = fields.into_iter().map(encode).collect();
    Manifest::new::<Secret>(Some(namespace), name, json!({"data": data}))
}
