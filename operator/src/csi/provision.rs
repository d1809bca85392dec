//! Gives each pending claim of ours a volume and a PersistentVolume. Kubernetes binds the two.
//!
//! Invariant: both are named after the claim's uid, so a repeated pass makes no second volume.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use cuttle_proto::csi::{self, CapacityRange, CreateVolumeRequest, VolumeContentSource};
use futures::FutureExt;
use k8s_openapi::api::core::v1::{PersistentVolume, PersistentVolumeClaim};
use k8s_openapi::api::storage::v1::StorageClass;
use kube::ResourceExt;
use serde_json::{Value, json};

use super::objects::{self, FS_TYPE_PARAMETER, POOL_PARAMETER, PROVISIONED_BY, RECLAIM_FINALIZER};
use super::source::Source;
use super::{attributes, source};
use crate::api::{DEFAULT_POOL, Driver, Size};
use crate::context::{Context, Failure};
use crate::kubernetes::controller::{Again, Controller};
use crate::kubernetes::{Action, Manifest, Target};

const PROVISIONER: &str = "volume.kubernetes.io/storage-provisioner";
const SELECTED_NODE: &str = "volume.kubernetes.io/selected-node";
/// Parameters under this prefix are for the provisioner, not for the driver.
const RESERVED_PREFIX: &str = "csi.storage.k8s.io/";
/// How often a claim looks again at a source that it cannot copy yet.
const WHILE_WAITING: Duration = Duration::from_secs(10);

/// A volume to make, and the PersistentVolume that will stand for it.
#[derive(Debug, PartialEq)]
pub struct Order {
    pub driver: Driver,
    pub name: String,
    pub bytes: u64,
    pub parameters: BTreeMap<String, String>,
    pub access_modes: Vec<String>,
    pub is_raw: bool,
    /// What a block volume is formatted with.
    pub fs_type: Option<String>,
    pub mount_options: Vec<String>,
    pub class: String,
    pub reclaim_policy: String,
    pub claim: Value,
    pub annotations: Value,
    pub source: Option<VolumeContentSource>,
    /// The name and parameters of its `VolumeAttributesClass`.
    pub attributes: Option<(String, HashMap<String, String>)>,
}

pub async fn run(context: &Context) {
    Controller::new(&context.claims)
        .all_on(context.classes.changes())
        .all_on(context.attribute_classes.changes())
        .all_on(context.snapshots.changes())
        .all_on(context.storage.offers())
        .run(|claim| reconcile(claim, context).boxed())
        .await;
}

async fn reconcile(claim: Arc<PersistentVolumeClaim>, context: &Context) -> Result<Again, Failure> {
    let class =
        claim.spec.as_ref().and_then(|spec| context.classes.get(None, spec.storage_class_name.as_ref()?));
    let target = Target::of(&*claim);
    let (event, result) = match class.and_then(|class| plan(&claim, &class)) {
        None => return Ok(None),
        Some(Ok(order)) if context.persistent_volumes.get(None, &order.name).is_some() => return Ok(None),
        Some(Err(refusal)) => (Action::warn(target, "ProvisioningFailed", refusal), Ok(None)),
        Some(Ok(mut order)) => match order.complete(&claim, context) {
            Err(obstacle) => (Action::warn(target, "ProvisioningFailed", obstacle), Ok(Some(WHILE_WAITING))),
            Ok(first) => {
                context.writer.run(first).await?;
                match order.fulfil(context).await {
                    Ok(()) => (
                        Action::note(target, "ProvisioningSucceeded", format!("created {}", order.name)),
                        Ok(None),
                    ),
                    Err(failure) if failure.is_stale() => return Err(failure),
                    Err(failure) => (Action::warn(target, "ProvisioningFailed", &failure), Err(failure)),
                }
            }
        },
    };
    context.writer.run([event]).await?;
    result
}

/// `None` if the claim is not for us to provision, and an error if it can never be.
fn plan(claim: &PersistentVolumeClaim, class: &StorageClass) -> Option<Result<Order, String>> {
    let (spec, driver) = (claim.spec.as_ref()?, Driver::named(&class.provisioner)?);
    let waits = class.volume_binding_mode.as_deref() == Some("WaitForFirstConsumer");
    if claim.annotations().get(PROVISIONER)? != driver.name()
        || source::named_by(claim) == Some(Source::Foreign)
        || objects::volume_name(claim).is_some()
        || claim.metadata.deletion_timestamp.is_some()
        || (waits && !claim.annotations().contains_key(SELECTED_NODE))
    {
        return None;
    }
    let refuse = |message: &str| Some(Err(message.to_owned()));
    let mut access_modes = spec.access_modes.clone().unwrap_or_default();
    // The kubelet tells the driver only the first.
    access_modes.sort_by_key(|mode| objects::WIDEST_FIRST.iter().position(|known| known == mode));
    let is_block = spec.volume_mode.as_deref() == Some("Block");
    if spec.selector.is_some() {
        return refuse("a claim with a selector cannot be provisioned; remove spec.selector");
    } else if driver == Driver::Block && !is_block && access_modes.iter().any(|mode| mode == "ReadWriteMany")
    {
        return refuse(
            "ReadWriteMany would corrupt a block volume's filesystem; use ReadWriteOnce, or a StorageClass of shared filesystems such as cuttle-fs",
        );
    }
    let size = Size(spec.resources.as_ref()?.requests.as_ref()?.get("storage")?.0.clone());
    let mut parameters = class.parameters.clone().unwrap_or_default();
    let fs_type = parameters.remove(FS_TYPE_PARAMETER).unwrap_or_else(|| "ext4".into());
    parameters.retain(|name, _| !name.starts_with(RESERVED_PREFIX));
    parameters.entry(POOL_PARAMETER.into()).or_insert_with(|| DEFAULT_POOL.into());
    let name = format!("pvc-{}", claim.uid()?);
    Some(size.bytes().map_err(|error| error.to_string()).map(|bytes| Order {
        driver,
        name,
        bytes,
        parameters,
        access_modes,
        is_raw: is_block,
        fs_type: (driver == Driver::Block && !is_block).then_some(fs_type),
        mount_options: class.mount_options.clone().filter(|_| !is_block).unwrap_or_default(),
        class: class.name_any(),
        reclaim_policy: class.reclaim_policy.clone().unwrap_or_else(|| "Delete".into()),
        claim: objects::claim_reference(claim),
        annotations: json!({}),
        source: None,
        attributes: None,
    }))
}

impl Order {
    /// Adds what the claim takes from other objects, and returns what must be done before it is fulfilled.
    fn complete(
        &mut self,
        claim: &PersistentVolumeClaim,
        context: &Context,
    ) -> Result<Option<Action>, String> {
        if let Some(name) = objects::attributes_class(claim) {
            let class = context.attribute_classes.get(None, name);
            self.attributes =
                Some((name.clone(), attributes::parameters(name, class.as_deref(), self.driver)?));
        }
        let (source, first) = source::resolve(claim, self.driver, context)?;
        self.source = source.map(|source| VolumeContentSource { r#type: Some(source) });
        Ok(first)
    }

    pub async fn fulfil(&self, context: &Context) -> Result<(), Failure> {
        let volume = context.storage.create_volume(self.driver, self.request()).await?;
        Ok(context.writer.run([Action::Create(self.manifest(&volume))]).await?)
    }

    fn request(&self) -> CreateVolumeRequest {
        let fs_type = self.fs_type.as_deref();
        let capability = |mode: &String| {
            objects::capability(mode, self.is_raw, fs_type.unwrap_or_default(), &self.mount_options)
        };
        let claim = ["namespace", "name"].into_iter().filter_map(|part| {
            Some((format!("{RESERVED_PREFIX}pvc/{part}"), self.claim[part].as_str()?.to_owned()))
        });
        CreateVolumeRequest {
            name: self.name.clone(),
            capacity_range: Some(CapacityRange { required_bytes: self.bytes as i64, limit_bytes: 0 }),
            volume_capabilities: self.access_modes.iter().map(capability).collect(),
            parameters: self.parameters.clone().into_iter().chain(claim).collect(),
            volume_content_source: self.source.clone(),
            mutable_parameters: self.attributes.clone().unwrap_or_default().1,
        }
    }

    pub fn manifest(&self, volume: &csi::Volume) -> Manifest {
        let (mut annotations, mut attributes) = (self.annotations.clone(), json!(volume.volume_context));
        annotations[PROVISIONED_BY] = json!(self.driver.name());
        attributes[POOL_PARAMETER] = json!(self.parameters.get(POOL_PARAMETER));
        let finalizer = (self.reclaim_policy == "Delete").then_some(RECLAIM_FINALIZER);
        let object = json!({
            "metadata": {"annotations": annotations, "finalizers": [finalizer]},
            "spec": {
                "capacity": {"storage": Size::exactly(self.bytes.max(volume.capacity_bytes.unsigned_abs()))},
                "accessModes": self.access_modes,
                "volumeMode": if self.is_raw { "Block" } else { "Filesystem" },
                "mountOptions": self.mount_options,
                "storageClassName": self.class,
                "volumeAttributesClassName": self.attributes.as_ref().map(|(name, _)| name),
                "persistentVolumeReclaimPolicy": self.reclaim_policy,
                "claimRef": self.claim,
                "csi": {
                    "driver": self.driver.name(),
                    "volumeHandle": volume.volume_id,
                    "fsType": self.fs_type,
                    "volumeAttributes": attributes,
                },
            },
        });
        Manifest::new::<PersistentVolume>(None, &self.name, object)
    }
}

#[cfg(test)]
mod tests {
    use cuttle_node::csi::DRIVER;

    use super::*;
    use crate::testing::{merged, object, realized};

    fn planned(claim: Value, class: Value) -> Option<Result<Order, String>> {
        let usual = json!({
            "metadata": {"namespace": "shop", "annotations": {PROVISIONER: DRIVER}},
            "spec": {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}},
        });
        plan(
            &object("data", merged(usual, claim)),
            &object("cuttle", merged(json!({"provisioner": DRIVER}), class)),
        )
    }

    #[test]
    fn a_claim_is_provisioned_refused_or_left_alone() {
        let (provisioned, refused, left) = (Some(true), Some(false), None);
        let spec = |spec| json!({"spec": spec});
        let late = json!({"volumeBindingMode": "WaitForFirstConsumer"});
        let cases = [
            ("usual", json!({}), json!({}), provisioned),
            ("another driver", json!({}), json!({"provisioner": "other"}), left),
            ("not yet handed over", json!({"metadata": {"annotations": null}}), json!({}), left),
            ("bound", spec(json!({"volumeName": "x"})), json!({}), left),
            ("no pod yet", json!({}), late.clone(), left),
            ("a pod", json!({"metadata": {"annotations": {SELECTED_NODE: "a"}}}), late, provisioned),
            (
                "populator",
                spec(json!({"dataSourceRef": {"apiGroup": "x", "kind": "X", "name": "x"}})),
                json!({}),
                left,
            ),
            (
                "clone",
                spec(json!({"dataSource": {"kind": "PersistentVolumeClaim", "name": "x"}})),
                json!({}),
                provisioned,
            ),
            ("selector", spec(json!({"selector": {}})), json!({}), refused),
            ("shared filesystem", spec(json!({"accessModes": ["ReadWriteMany"]})), json!({}), refused),
        ];
        for (name, claim, class, expected) in cases {
            assert_eq!(planned(claim, class).map(|order| order.is_ok()), expected, "{name}");
        }
    }

    #[test]
    fn a_shared_filesystem_has_no_format_and_its_widest_mode_first() {
        let driver = Driver::Filesystem.name();
        let modes = json!({"accessModes": ["ReadOnlyMany", "ReadWriteOnce", "ReadWriteMany"]});
        let claim = json!({"metadata": {"annotations": {PROVISIONER: driver}}, "spec": modes});
        let order = planned(claim, json!({"provisioner": driver})).unwrap().unwrap();
        let spec = &order.manifest(&csi::Volume::default()).object["spec"];
        assert_eq!(
            [&spec["accessModes"][0], &spec["volumeMode"], &spec["csi"]["driver"]],
            ["ReadWriteMany", "Filesystem", driver]
        );
        assert_eq!(spec["csi"]["fsType"], Value::Null);
    }

    #[test]
    fn the_persistent_volume_carries_its_class_and_claim() {
        let class =
            json!({"parameters": {"pool": "fast", FS_TYPE_PARAMETER: "xfs"}, "mountOptions": ["noatime"]});
        let order = planned(json!({}), class).unwrap().unwrap();
        let mut parameters = order.request().parameters;
        assert_eq!(parameters.remove("csi.storage.k8s.io/pvc/name").unwrap(), "data");
        assert_eq!(json!(parameters.remove("csi.storage.k8s.io/pvc/namespace")), order.claim["namespace"]);
        assert_eq!(json!(parameters), json!({"pool": "fast"}));

        let made = csi::Volume { volume_id: "id".into(), capacity_bytes: 2 << 30, ..csi::Volume::default() };
        let volume = json!(realized::<PersistentVolume>(&[Action::Create(order.manifest(&made))])[0]);
        assert_eq!(volume["metadata"]["name"], "pvc-uid-of-data");
        assert_eq!(volume["metadata"]["finalizers"], json!([RECLAIM_FINALIZER]));
        assert_eq!(volume["spec"]["claimRef"]["uid"], "uid-of-data");
        assert_eq!(volume["spec"]["capacity"]["storage"], "2Gi");
        assert_eq!(
            (&volume["spec"]["csi"]["fsType"], &volume["spec"]["mountOptions"][0]),
            (&json!("xfs"), &json!("noatime"))
        );
    }
}
