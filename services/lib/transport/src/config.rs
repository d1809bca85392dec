//! The file that tells a daemon or a client which cluster it belongs to.

use std::io;
use std::path::{Path, PathBuf};

use cuttle_model::ClusterId;
use serde::{Deserialize, Serialize};

use crate::credentials::{read_small, replace};

/// How to reach a cluster, and as whom.
///
/// ```yaml
/// cluster: 6f1c1f0e-3f0b-4f43-9d53-0c5d0a1f7a11
/// monitors: [mon-0.cuttle:7400, mon-1.cuttle:7400, mon-2.cuttle:7400]
/// certificates: /etc/cuttle/tls
/// ```
#[derive(Clone, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Config {
    pub cluster: ClusterId,
    /// Each as `host:port`. One that answers is enough, since the map names the others.
    pub monitors: Vec<String>,
    /// The folder of `ca.crt`, `tls.crt` and `tls.key`. In a file, it may be relative to that file.
    pub certificates: PathBuf,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    #[error("{} is not set; point it at the cluster's configuration file", Config::VARIABLE)]
    Unset,
    #[error("cannot read the configuration {path:?}: {cause}; check {} or --config", Config::VARIABLE)]
    Read { path: PathBuf, cause: io::Error },
    #[error("cannot write the configuration {path:?}: {cause}")]
    Write { path: PathBuf, cause: io::Error },
    #[error("{path:?} is not a valid configuration: {cause}; it needs cluster, monitors and certificates")]
    Syntax { path: PathBuf, cause: String },
    #[error("{path:?} lists no monitors; add at least one as host:port")]
    NoMonitors { path: PathBuf },
    #[error("{path:?} lists the monitor {address:?}; write it as host:port")]
    Address { path: PathBuf, address: String },
}

impl Config {
    /// The environment variable that names the file.
    pub const VARIABLE: &str = "CUTTLE_CONFIG";

    pub fn new(cluster: ClusterId, monitors: Vec<String>, certificates: impl Into<PathBuf>) -> Self {
        Self { cluster, monitors, certificates: certificates.into() }
    }

    /// Loads the file that `CUTTLE_CONFIG` names.
    pub fn from_env() -> Result<Self, ConfigError> {
        Self::load(
            std::env::var_os(Self::VARIABLE).filter(|path| !path.is_empty()).ok_or(ConfigError::Unset)?,
        )
    }

    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        let text = read_small(path).map_err(|cause| ConfigError::Read { path: path.into(), cause })?;
        Self::parse(&text, path)
    }

    /// Replaces the file in one step.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), ConfigError> {
        let path = path.as_ref();
        replace(path, &self.to_yaml(), 0o644).map_err(|cause| ConfigError::Write { path: path.into(), cause })
    }

    /// The text of the file. Bytes of the folder's name that are not UTF-8 are replaced.
    pub fn to_yaml(&self) -> String {
        let certificates = self.certificates.to_string_lossy().into_owned().into();
        serde_yaml::to_string(&Self { certificates, ..self.clone() }).expect("every field is text")
    }

    fn parse(text: &str, path: &Path) -> Result<Self, ConfigError> {
        let mut config: Self = serde_yaml::from_str(text)
            .map_err(|cause| ConfigError::Syntax { path: path.into(), cause: cause.to_string() })?;
        if config.monitors.is_empty() {
            return Err(ConfigError::NoMonitors { path: path.into() });
        }
        if let Some(address) = config.monitors.iter().find(|address| !is_host_and_port(address)) {
            return Err(ConfigError::Address { path: path.into(), address: address.clone() });
        }
        config.certificates = path.parent().unwrap_or(path).join(&config.certificates);
        Ok(config)
    }
}

fn is_host_and_port(address: &str) -> bool {
    let is_name = |host: &str| {
        !host.is_empty() && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
    };
    address.parse::<std::net::SocketAddr>().is_ok()
        || address.split_once(':').is_some_and(|(host, port)| is_name(host) && port.parse::<u16>().is_ok())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parse(monitors: &str) -> Result<Config, ConfigError> {
        let text = format!("cluster: {}\nmonitors: {monitors}\ncertificates: tls", ClusterId::default());
        Config::parse(&text, Path::new("/etc/cuttle/config.yaml"))
    }

    #[test]
    fn certificates_are_found_beside_the_file() {
        let config = parse("['mon-0.cuttle.svc:7400', '[::1]:7400', 10.0.0.1:7400]").unwrap();
        assert_eq!(config.certificates, Path::new("/etc/cuttle/tls"));
        assert_eq!(Config::parse(&config.to_yaml(), Path::new("elsewhere")).unwrap(), config);
    }

    #[test]
    fn monitors_need_a_host_and_a_port() {
        assert!(matches!(parse("[]"), Err(ConfigError::NoMonitors { .. })));
        for bad in ["[mon]", "[':7400']", "['mon:70000']", "['https://mon:7400']", "['::1:7400']"] {
            assert!(matches!(parse(bad), Err(ConfigError::Address { .. })), "{bad}");
        }
    }

    proptest! {
        #[test]
        fn any_text_is_refused_or_has_monitors(text: String) {
            prop_assert!(parse(&text).map_or(true, |config| !config.monitors.is_empty()));
        }
    }
}
