//! How clients find and trust the gateways' shared Service.

use std::collections::BTreeMap;

use crate::api::{Endpoints, Gateways};

/// The name of the Service, of its Ingress, and of the ConfigMap that describes it.
pub const NAME: &str = "cuttle-gateway";
/// What the gateways mount: the certificate that was issued for them, or a copy of the user's.
pub const CERTIFICATE_SECRET: &str = "cuttle-serving-tls";
pub const ADMIN_SECRET: &str = "cuttle-admin";

pub const WEB_PORT: u16 = 8443;
pub const DRIVE_PORT: u16 = 9011;
pub const S3_PORT: u16 = 9000;

/// Clients take an authority only as a file, so the variables name the place where a pod is to mount it.
const AUTHORITY_FILE: &str = "/etc/cuttle-ca/ca.crt";
const REGION: &str = "cuttle";

/// The keys of a Secret or ConfigMap that is meant for `envFrom`.
pub type Variables = BTreeMap<&'static str, String>;

pub struct Endpoint<'a> {
    pub spec: &'a Gateways,
    pub namespace: &'a str,
    /// The certificate that clients must trust, unless a public authority signed the gateways'.
    pub authority: Option<&'a str>,
}

impl Endpoint<'_> {
    /// The URLs that the spec alone decides.
    pub fn urls(&self) -> Endpoints {
        let Gateways { drive, s3, tls, ingress, .. } = self.spec;
        let own_name = tls.secret_name.as_ref().and(tls.hosts.first());
        let host = own_name.map_or_else(|| format!("{NAME}.{}.svc", self.namespace), ToString::to_string);
        let (scheme, ingress) = (self.scheme(), ingress.as_ref());
        Endpoints {
            web: drive.then(|| format!("{scheme}://{host}")),
            drive: drive.then(|| format!("{host}:{DRIVE_PORT}")),
            s3: s3.then(|| format!("{scheme}://{host}:{S3_PORT}")),
            load_balancer: None,
            ingress_web: ingress.and_then(|ingress| Some(format!("https://{}", ingress.web_host.as_ref()?))),
            ingress_s3: ingress.and_then(|ingress| Some(format!("https://{}", ingress.s3_host.as_ref()?))),
        }
    }

    pub fn scheme(&self) -> &'static str {
        if self.spec.tls.plain_http { "http" } else { "https" }
    }

    pub fn s3_variables(&self) -> Variables {
        let Some(url) = self.urls().s3 else { return Variables::new() };
        let mut variables = Variables::from([
            ("AWS_ENDPOINT_URL", url),
            ("AWS_REGION", REGION.into()),
            ("AWS_DEFAULT_REGION", REGION.into()),
        ]);
        variables.extend(self.trust("AWS_CA_BUNDLE").filter(|_| !self.spec.tls.plain_http));
        variables
    }

    /// Those of every front end that is served.
    pub fn variables(&self) -> Variables {
        let (urls, mut variables) = (self.urls(), self.s3_variables());
        if let Some(url) = urls.s3 {
            variables.insert("ST_AUTH", format!("{url}/auth/v1.0"));
            variables.extend(self.trust("OS_CACERT").filter(|_| !self.spec.tls.plain_http));
        }
        if let Some((url, address)) = urls.web.zip(urls.drive) {
            variables.extend([("CUTTLE_WEB_URL", url), ("CUTTLE_DRIVE_ADDR", address)]);
            variables.extend(self.trust("CUTTLE_CA_FILE"));
        }
        variables
    }

    fn trust(&self, variable: &'static str) -> impl Iterator<Item = (&'static str, String)> {
        let both = |authority: &str| [(variable, AUTHORITY_FILE.into()), ("ca.crt", authority.into())];
        self.authority.map(both).into_iter().flatten()
    }
}
