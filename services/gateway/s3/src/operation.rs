//! Decides which operation a request asks for.
//!
//! Invariant: a request for something unknown never falls through to a plainer operation. Otherwise
//! `DELETE /bucket?someNewSetting` would delete the bucket, and `PUT /bucket/key?rename` empty an object.

use http::Method;
use s3s::{S3Result, s3_error};

use crate::target::Target;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Operation {
    ListBuckets,
    CreateBucket,
    HeadBucket,
    DeleteBucket,
    GetLocation,
    GetSetting(Setting),
    PutSetting(Setting),
    DeleteCors,
    DeleteLifecycle,
    DeleteBucketTags,
    ListObjects,
    ListVersions,
    ListUploads,
    DeleteObjects,
    GetObject,
    GetAttributes,
    PutObject,
    CopyObject,
    DeleteObject,
    GetObjectAcl,
    PutObjectAcl,
    GetTags,
    PutTags,
    DeleteTags,
    CreateUpload,
    PutPart,
    CopyPart,
    ListParts,
    CompleteUpload,
    AbortUpload,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Setting {
    Acl,
    Cors,
    Lifecycle,
    Tags,
    Versioning,
}

/// Parameters that choose an operation.
const SUBRESOURCES: [&str; 14] = [
    "acl",
    "attributes",
    "cors",
    "delete",
    "legal-hold",
    "lifecycle",
    "location",
    "retention",
    "tagging",
    "torrent",
    "uploadId",
    "uploads",
    "versioning",
    "versions",
];

impl Operation {
    /// `copies` says whether the request names a source to copy from.
    pub fn of(method: &Method, target: &Target, copies: bool) -> S3Result<Self> {
        let reads = matches!(*method, Method::GET | Method::HEAD);
        let mut subresource = "";
        for (name, value) in target.query.iter() {
            if SUBRESOURCES.contains(&name) && subresource.is_empty() {
                subresource = name;
                continue;
            }
            let harmless = match name {
                _ if SUBRESOURCES.contains(&name) => false,
                _ if name.starts_with(['x', 'X']) && name.get(1..2) == Some("-") => true,
                "partNumber" | "versionId" => !target.key.is_empty(),
                // Links to objects carry all sorts of things, and a setting's name has no value.
                _ => reads && (!target.key.is_empty() || !value.is_empty() || is_of_a_listing(name)),
            };
            if !harmless {
                return Err(s3_error!(
                    NotImplemented,
                    "{method} with the parameter {name:?} is not supported."
                ));
            }
        }
        let operation = match (target.bucket.is_empty(), target.key.is_empty()) {
            (true, _) => (reads && subresource.is_empty()).then_some(Self::ListBuckets),
            (false, true) => Self::of_bucket(method.as_str(), subresource),
            (false, false) => Self::of_object(method.as_str(), subresource, copies),
        };
        let operation = operation.filter(|operation| operation.takes_the_parameters_of(target));
        operation.ok_or_else(|| match subresource {
            "" => s3_error!(NotImplemented, "{method} is not supported with this path and these parameters."),
            _ => s3_error!(NotImplemented, "{method} of {subresource:?} is not supported here."),
        })
    }

    fn takes_the_parameters_of(self, target: &Target) -> bool {
        let takes_part = matches!(self, Self::GetObject | Self::PutPart | Self::CopyPart);
        let takes_version = !matches!(self, Self::PutObject | Self::CopyObject | Self::CreateUpload);
        (takes_part || !target.query.has("partNumber")) && (takes_version || !target.query.has("versionId"))
    }

    fn of_bucket(method: &str, subresource: &str) -> Option<Self> {
        let setting = match subresource {
            "acl" => Some(Setting::Acl),
            "cors" => Some(Setting::Cors),
            "lifecycle" => Some(Setting::Lifecycle),
            "tagging" => Some(Setting::Tags),
            "versioning" => Some(Setting::Versioning),
            _ => None,
        };
        Some(match (method, subresource) {
            ("GET", "") => Self::ListObjects,
            ("HEAD", "") => Self::HeadBucket,
            ("PUT", "") => Self::CreateBucket,
            ("DELETE", "") => Self::DeleteBucket,
            ("GET", "location") => Self::GetLocation,
            ("GET", "versions") => Self::ListVersions,
            ("GET", "uploads") => Self::ListUploads,
            ("POST", "delete") => Self::DeleteObjects,
            ("GET", _) => Self::GetSetting(setting?),
            ("PUT", _) => Self::PutSetting(setting?),
            ("DELETE", "cors") => Self::DeleteCors,
            ("DELETE", "lifecycle") => Self::DeleteLifecycle,
            ("DELETE", "tagging") => Self::DeleteBucketTags,
            _ => return None,
        })
    }

    fn of_object(method: &str, subresource: &str, copies: bool) -> Option<Self> {
        Some(match (method, subresource) {
            ("GET" | "HEAD", "") => Self::GetObject,
            ("PUT", "") if copies => Self::CopyObject,
            ("PUT", "") => Self::PutObject,
            ("DELETE", "") => Self::DeleteObject,
            ("GET", "attributes") => Self::GetAttributes,
            ("GET", "acl") => Self::GetObjectAcl,
            ("PUT", "acl") => Self::PutObjectAcl,
            ("GET", "tagging") => Self::GetTags,
            ("PUT", "tagging") => Self::PutTags,
            ("DELETE", "tagging") => Self::DeleteTags,
            ("POST", "uploads") => Self::CreateUpload,
            ("PUT", "uploadId") if copies => Self::CopyPart,
            ("PUT", "uploadId") => Self::PutPart,
            ("GET", "uploadId") => Self::ListParts,
            ("POST", "uploadId") => Self::CompleteUpload,
            ("DELETE", "uploadId") => Self::AbortUpload,
            _ => return None,
        })
    }
}

fn is_of_a_listing(name: &str) -> bool {
    matches!(name, "prefix" | "delimiter" | "start-after" | "continuation-token" | "encoding-type")
        || name.ends_with("marker")
        || name.starts_with("max-")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::errors::code;

    fn of(request: &str) -> S3Result<Operation> {
        let (method, uri) = request.split_once(' ').unwrap();
        Operation::of(&method.parse().unwrap(), &Target::parse(&uri.parse().unwrap(), "", &[])?, false)
    }

    #[test]
    fn parameters_that_change_nothing_are_let_through() {
        for (request, expected) in [
            ("GET /b?prefix=&delimiter=&marker=&metadata=true", Operation::ListObjects),
            ("GET /b/k?v=3&nocache", Operation::GetObject),
            ("PUT /b/k?x-id=PutObject&X-Amz-Expires=5", Operation::PutObject),
            ("PUT /b/k?partNumber=1&uploadId=u", Operation::PutPart),
            ("DELETE /b/k?versionId=v", Operation::DeleteObject),
            ("DELETE /b/?cors=", Operation::DeleteCors),
        ] {
            assert_eq!(of(request).unwrap(), expected, "{request}");
        }
    }

    #[test]
    fn the_unknown_never_becomes_a_plain_read_write_or_delete() {
        for request in [
            "DELETE /b?metadataConfiguration",
            "DELETE /b?versioning",
            "DELETE /b?versionId=v",
            "DELETE /b/k?acl",
            "DELETE /b/k?partNumber=1",
            "PUT /b?policy",
            "PUT /b?encryption",
            "PUT /b?object-lock",
            "PUT /b?acl&cors",
            "PUT /b/k?renameObject",
            "PUT /b/k?partNumber=1",
            "PUT /b/k?versionId=v",
            "PUT /b/k?retention",
            "GET /b?policy",
            "GET /b/k?legal-hold",
            "POST /b/k?restore",
            "POST /",
            "PATCH /b/k",
        ] {
            assert_eq!(code(of(request)), "NotImplemented", "{request}");
        }
    }
}
