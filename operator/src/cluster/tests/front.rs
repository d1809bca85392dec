use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::ConfigMap;
use k8s_openapi::api::networking::v1::Ingress;

use super::*;
use crate::cluster::certificate::Certificate;
use crate::keys::text;

impl World {
    fn serving(gateways: Value) -> Self {
        let gateways = merged(json!({"count": 2, "drive": true, "s3": true}), gateways);
        let mut world = Self::new(json!({"gateways": gateways}), &plain(1));
        world.settle();
        world
    }

    /// Carries out plans until each object has been observed.
    fn settle(&mut self) {
        for _ in 0..3 {
            let actions = self.plan().actions;
            let (observed, written) = (&mut self.observed, realized::<Secret>(&actions));
            observed.secrets.retain(|old| written.iter().all(|new| new.name_any() != old.name_any()));
            observed.secrets.extend(written);
            let addressed = |service: Arc<Service>| {
                let status = json!({"loadBalancer": {"ingress": [{"ip": "192.0.2.1"}]}});
                Arc::new(object(
                    "",
                    merged(json!(service), json!({"spec": {"clusterIP": "10.0.0.1"}, "status": status})),
                ))
            };
            observed.services = realized(&actions).into_iter().map(addressed).collect();
            observed.versions = versions(&observed.services)
                .chain(versions(&realized::<Ingress>(&actions)))
                .chain(versions(&realized::<ConfigMap>(&actions)))
                .chain(versions(&realized::<Deployment>(&actions)))
                .collect();
        }
    }

    fn planned<K>(&self, name: &str) -> Value
    where
        K: Resource<DynamicType = ()> + serde::Serialize + serde::de::DeserializeOwned,
    {
        json!(realized::<K>(&self.plan().actions).iter().find(|object| object.name_any() == name))
    }

    fn secret(&self, name: &str) -> Arc<Secret> {
        self.observed.secrets.iter().find(|secret| secret.name_any() == name).unwrap().clone()
    }

    /// Those after the six that every gateway has, and the two words of its command.
    fn further_arguments(&self) -> Vec<Value> {
        let set = self.planned::<StatefulSet>("cuttle-gateway-1");
        set["spec"]["template"]["spec"]["containers"][0]["args"].as_array().unwrap()[8..].into()
    }
}

#[test]
fn gateways_for_iscsi_alone_get_nothing_more() {
    let world = World::serving(json!({"drive": null, "s3": null}));
    assert_eq!((world.further_arguments(), world.plan().endpoints), (vec![], None));
    let is_new = |line: &String| {
        line.ends_with("/cuttle-gateway")
            || ["auth", "admin", "serving"].iter().any(|word| line.contains(word))
    };
    assert_eq!(summary(&world.plan().actions).into_iter().find(is_new), None);
    assert_eq!(world.observed.secrets.len(), 1 + plan::ROLES.len());
}

#[test]
fn one_service_inside_the_cluster_leads_to_every_gateway() {
    let world = World::serving(json!({"serviceType": "LoadBalancer"}));
    let service = &world.planned::<Service>("cuttle-gateway")["spec"];
    assert_eq!(
        (&service["type"], world.planned::<Ingress>("cuttle-gateway")),
        (&json!("ClusterIP"), Value::Null)
    );
    for name in ["cuttle-gateway-0", "cuttle-gateway-1"] {
        let pod = &world.planned::<StatefulSet>(name)["spec"]["template"];
        let mut selector = service["selector"].as_object().unwrap().iter();
        assert!(selector.all(|(key, value)| pod["metadata"]["labels"][key] == *value));
        let offered = pod["spec"]["containers"][0]["ports"].as_array().unwrap();
        let mut ports = service["ports"].as_array().unwrap().iter();
        assert!(
            ports.len() == 3 && ports.all(|port| offered.iter().any(|own| own["name"] == port["targetPort"]))
        );
    }
    let urls = json!({
        "web": "https://cuttle-gateway.system.svc",
        "drive": "cuttle-gateway.system.svc:9011",
        "s3": "https://cuttle-gateway.system.svc:9000",
    });
    assert_eq!(json!(world.plan().endpoints), urls);
    assert_eq!(status::auth_servers(&world.cluster, &world.observed).unwrap().reason, "Starting");
}

#[test]
fn the_spec_becomes_arguments_but_for_a_malformed_proxy() {
    let mut world = World::serving(json!({
        "drive": false,
        "pool": "cold",
        "tls": {"plainHttp": true},
        "s3Domains": ["s3.example.com"],
        "trustedProxies": ["10.0.0.0/8", "10.0.0.0/99", "192.0.2.1"],
    }));
    let expected = "--s3=0.0.0.0:9000 --tls=/tls --pool=cold --plain-http --s3-domain=s3.example.com \
                    --trusted-proxy=10.0.0.0/8 --trusted-proxy=192.0.2.1/32";
    assert_eq!(world.further_arguments(), expected.split(' ').collect::<Vec<_>>());
    assert_eq!(world.report().0, "InvalidNetwork");
    let variables = &world.planned::<ConfigMap>("cuttle-gateway")["data"];
    assert_eq!(variables["AWS_ENDPOINT_URL"], "http://cuttle-gateway.system.svc:9000");
    assert!(variables["AWS_CA_BUNDLE"].is_null() && variables["CUTTLE_WEB_URL"].is_null());
}

#[test]
fn the_password_and_the_authority_are_made_once_and_outlive_the_rest() {
    let mut world = World::serving(json!({"ingress": {"webHost": "files.example.com"}}));
    let first = world.plan().actions;
    assert!(world.plan().actions == first);
    for name in ["cuttle-admin", "cuttle-serving-ca"] {
        assert!(world.secret(name).owner_references().is_empty());
        assert_eq!(world.planned::<Secret>(name), Value::Null);
    }
    assert_ne!(
        text(&world.secret("cuttle-serving-ca"), "ca.crt"),
        text(&world.secret("cuttle-keys"), "ca.crt")
    );

    world.edit(json!({"gateways": {"drive": false, "s3": false, "ingress": null}}));
    let mut deleted = summary(&world.plan().actions);
    deleted.retain(|line| line.starts_with("delete"));
    let shared =
        ["Ingress", "Service", "ConfigMap"].map(|kind| format!("delete {kind} system/cuttle-gateway"));
    assert_eq!(deleted, [&shared[..], &["delete Deployment system/cuttle-auth".into()]].concat());
}

#[test]
fn the_certificate_and_the_ingress_have_every_host() {
    let world = World::serving(json!({
        "sharedService": {"type": "LoadBalancer"},
        "tls": {"hosts": ["drive.example.com"]},
        "s3Domains": ["s3.example.com"],
        "ingress": {"webHost": "files.example.com", "s3Host": "s3.example.com"},
    }));
    let certificate = Certificate::from_secret(&world.secret("cuttle-serving-tls")).unwrap();
    let names = certificate.names_and_end().unwrap().0;
    let hosts = ["*.s3.example.com", "files.example.com", "s3.example.com"];
    for name in ["cuttle-gateway.system.svc", "drive.example.com", "192.0.2.1"].iter().chain(&hosts) {
        assert!(names.contains(*name), "{name}");
    }
    let ingress = &world.planned::<Ingress>("cuttle-gateway")["spec"];
    let route =
        |rule: &Value| json!([rule["host"], rule["http"]["paths"][0]["backend"]["service"]["port"]["name"]]);
    let routes: Vec<_> = ingress["rules"].as_array().unwrap().iter().map(route).collect();
    assert_eq!(json!(routes), json!([[hosts[0], "s3"], [hosts[1], "web"], [hosts[2], "s3"]]));
    assert_eq!(ingress["tls"][0]["hosts"], json!(hosts));
}

#[test]
fn a_certificate_of_the_user_is_served_while_it_is_whole_and_kept_when_it_is_not() {
    let mut world = World::serving(json!({"tls": {"secretName": "own", "hosts": ["files.example.com"]}}));
    assert_eq!(world.report().0, "CertificateMissing");
    let issued = world.secret("cuttle-serving-tls");

    let own = rcgen::generate_simple_self_signed(["files.example.com".into()]).unwrap();
    let secret = |key: &str| {
        let data = json!({"tls.crt": ByteString(own.cert.pem().into()), "tls.key": ByteString(key.into())});
        vec![Arc::new(object::<Secret>("own", json!({"type": "kubernetes.io/tls", "data": data})))]
    };
    let cases = [
        (secret(&own.signing_key.serialize_pem()), None),
        (secret(text(&issued, "tls.key").unwrap()), Some("CertificateInvalid")),
        (Vec::new(), Some("CertificateMissing")),
    ];
    let whole = cases[0].0[0].clone();
    for (secrets, reason) in cases {
        world.observed.typed_secrets = secrets;
        world.settle();
        assert_eq!(world.plan().problems.first().map(|problem| problem.reason), reason);
        assert!(world.secret("cuttle-serving-tls").data == whole.data, "{reason:?}");
    }
    let variables = &world.planned::<ConfigMap>("cuttle-gateway")["data"];
    assert_eq!(variables["CUTTLE_WEB_URL"], "https://files.example.com");
    assert!(variables["ca.crt"].is_null() && variables["CUTTLE_CA_FILE"].is_null());
}
