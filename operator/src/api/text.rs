//! Strings whose form the API server checks.

use std::borrow::Cow;
use std::fmt;
use std::ops::Deref;

use cuttle_accounts::{IpNet, parse_range};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::conditions::Verdict;
use super::rule;

macro_rules! text {
    ($(#[$doc:meta])* $name:ident, $length:expr, $rule:expr, $message:expr) => {
        $(#[$doc])*
        #[derive(Clone, Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
        pub struct $name(pub String);

        impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!({
                    "type": "string",
                    "maxLength": $length,
                    "x-kubernetes-validations": [rule($rule, $message)],
                })
            }
        }

        impl Deref for $name {
            type Target = str;

            fn deref(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.0)
            }
        }
    };
}

text! {
    /// A word short enough to be part of a pod's name.
    Label, 24,
    "self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')",
    "must be lower-case letters, digits and inner dashes"
}
text! {
    /// The name of a Kubernetes object.
    Name, 253,
    "self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')",
    "must be lower-case letters, digits, and inner dashes or dots"
}
text! {
    /// A path on a node. It has one spelling only, since it names the disk that an OSD is on.
    Path, 255,
    "self.matches('^(/[^/$]+)+$') && !self.matches('/[.][.]?(/|$)')",
    "must be an absolute path with no trailing slash, no $ and no part that is empty, . or .."
}
text! {
    /// A DNS name, or an IPv4 address.
    Host, 253,
    "self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')",
    "must be a host name in lower case, with no scheme, port or wildcard"
}
text! {
    /// An address, or a range of them.
    Network, 49,
    "self.matches('^([0-9]{1,3}([.][0-9]{1,3}){3}|[0-9a-fA-F]*:[0-9a-fA-F:.]+)(/[0-9]{1,3})?$')",
    "must be an address, or a network such as 10.0.0.0/8"
}
text! {
    /// The name by which S3 knows a bucket.
    BucketName, 63,
    "self.matches('^[a-z0-9][-.a-z0-9]+[a-z0-9]$') && !self.contains('..')",
    "must be 3 to 63 lower-case letters, digits, and inner dashes or single dots"
}

impl Network {
    pub fn parse(&self) -> Result<IpNet, Verdict> {
        parse_range(self).map_err(|error| Verdict::no("InvalidNetwork", error))
    }
}
