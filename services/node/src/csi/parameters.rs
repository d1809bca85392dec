//! The parameters of a StorageClass or a `VolumeAttributesClass`.
//!
//! Invariant: an unknown one is refused, since a misspelt name must not quietly mean the default.

use std::collections::HashMap;
use std::time::Duration;

use cuttle_block::{CLAIM_LABEL, Limits};
use cuttle_model::parse_size;
use tonic::Status;

type Parameters = HashMap<String, String>;

pub const LIMITS: [&str; 3] = ["iops", "bandwidth", "burstSeconds"];
/// Parameters under this prefix are for the provisioner.
const RESERVED_PREFIX: &str = "csi.storage.k8s.io/";

/// Refuses any parameter that is not in one of the lists.
pub fn check(parameters: &Parameters, known: &[&[&str]]) -> Result<(), Status> {
    let known = known.concat();
    match parameters.keys().find(|key| !known.contains(&key.as_str()) && !key.starts_with(RESERVED_PREFIX)) {
        None => Ok(()),
        Some(key) if known.is_empty() => {
            Err(Status::invalid_argument(format!("unknown parameter {key:?}; there are none")))
        }
        Some(key) => Err(Status::invalid_argument(format!(
            "unknown parameter {key:?}; choose from {}",
            known.join(", ")
        ))),
    }
}

pub fn pool(parameters: &Parameters) -> &str {
    parameters.get("pool").map_or("default", String::as_str)
}

/// The label that ties a new volume to its PersistentVolumeClaim, if the provisioner has named that.
pub fn claim_label(parameters: &Parameters) -> Option<(String, String)> {
    let part = |name: &str| parameters.get(&format!("{RESERVED_PREFIX}pvc/{name}"));
    Some((CLAIM_LABEL.into(), format!("{}/{}", part("namespace")?, part("name")?)))
}

/// Changes the limits that the parameters name, and keeps the others. A value of 0 removes one.
pub fn limits(mut limits: Limits, parameters: &Parameters) -> Result<Limits, Status> {
    for (key, value) in parameters {
        let read = |number: Option<u64>, example: &str| {
            let refusal =
                || Status::invalid_argument(format!("{key} cannot be {value:?}; write it like {example}"));
            number.map(|number| (number > 0).then_some(number)).ok_or_else(refusal)
        };
        match key.as_str() {
            "iops" => limits.iops = read(value.parse().ok(), "500")?,
            "bandwidth" => limits.bandwidth = read(parse_size(value).ok(), "100Mi")?,
            "burstSeconds" => limits.burst = read(value.parse().ok(), "10")?.map(Duration::from_secs),
            _ => {}
        }
    }
    Ok(limits)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn one(key: &str, value: &str) -> Parameters {
        [(key.into(), value.into())].into()
    }

    #[test]
    fn a_volume_is_labelled_only_with_a_whole_claim() {
        let mut parameters = one("csi.storage.k8s.io/pvc/name", "data");
        assert_eq!(claim_label(&parameters), None);
        parameters.extend(one("csi.storage.k8s.io/pvc/namespace", "shop"));
        assert_eq!(claim_label(&parameters), Some(("claim".into(), "shop/data".into())));
    }

    #[test]
    fn a_misspelt_parameter_is_refused() {
        let checked = |key| check(&one(key, "fast"), &[&["pool"]]);
        assert!(checked("pool").is_ok() && checked("csi.storage.k8s.io/fstype").is_ok());
        assert!(checked("Pool").unwrap_err().message().contains("\"Pool\""));
        assert_eq!((pool(&one("pool", "fast")), pool(&one("iops", "1"))), ("fast", "default"));
    }

    #[test]
    fn only_the_named_limit_changes() {
        let before = Limits { iops: Some(9), ..Limits::default() };
        let cases = [
            ("bandwidth", "1Mi", Some((Some(9), Some(1 << 20)))),
            ("bandwidth", "0", Some((Some(9), None))),
            ("iops", "0", Some((None, None))),
            ("iops", "-1", None),
            ("bandwidth", "fast", None),
        ];
        for (key, value, expected) in cases {
            let after = limits(before, &one(key, value)).ok();
            assert_eq!(after.map(|after| (after.iops, after.bandwidth)), expected, "{key}={value}");
        }
    }
}
