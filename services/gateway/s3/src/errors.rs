//! Gives each failure the code that S3's clients know it by.

use cuttle_accounts::AccountError;
use cuttle_buckets::BucketError;
use cuttle_client::ObjectError;
use cuttle_edge::Body;
use http::{HeaderMap, Response, StatusCode};
use s3s::{S3Error, S3ErrorCode as Code, S3Result};

use crate::call::empty;
use crate::headers::Headers;
use crate::xml;

pub trait OrS3<T> {
    fn or_s3(self) -> S3Result<T>;
}

impl<T> OrS3<T> for Result<T, BucketError> {
    fn or_s3(self) -> S3Result<T> {
        self.map_err(of_bucket)
    }
}

impl<T> OrS3<T> for Result<T, AccountError> {
    fn or_s3(self) -> S3Result<T> {
        self.map_err(|error| {
            let code = match error {
                AccountError::BadAccessKey => Code::InvalidAccessKeyId,
                _ if error.is_transient() => Code::ServiceUnavailable,
                _ => Code::AccessDenied,
            };
            S3Error::with_message(code, error.to_string())
        })
    }
}

pub fn of_bucket(error: BucketError) -> S3Error {
    let message = error.to_string();
    let code = match error {
        BucketError::Denied => Code::AccessDenied,
        BucketError::NoBucket => Code::NoSuchBucket,
        BucketError::BucketExists { is_yours: true } => Code::BucketAlreadyOwnedByYou,
        BucketError::BucketExists { is_yours: false } => Code::BucketAlreadyExists,
        BucketError::NotEmpty => Code::BucketNotEmpty,
        BucketError::TooManyBuckets => Code::TooManyBuckets,
        BucketError::InvalidName => Code::InvalidBucketName,
        BucketError::NoKey => Code::NoSuchKey,
        BucketError::NoVersion => Code::NoSuchVersion,
        BucketError::DeleteMarker { version } => {
            let (mut error, mut headers) =
                (S3Error::with_message(Code::NoSuchKey, message), HeaderMap::new());
            headers.put("x-amz-delete-marker", "true");
            headers.put("x-amz-version-id", version.to_string());
            error.set_headers(headers);
            return error;
        }
        BucketError::NoUpload => Code::NoSuchUpload,
        BucketError::InvalidKey | BucketError::InvalidPartNumber | BucketError::InvalidSettings { .. } => {
            Code::InvalidArgument
        }
        BucketError::InvalidPart { .. } => Code::InvalidPart,
        BucketError::InvalidPartOrder => Code::InvalidPartOrder,
        BucketError::PartTooSmall { .. } => Code::EntityTooSmall,
        BucketError::TooLarge { .. } => Code::EntityTooLarge,
        BucketError::WrongLength { .. } => Code::IncompleteBody,
        BucketError::InvalidRange => Code::InvalidRange,
        BucketError::MetadataTooLarge { .. } => Code::MetadataTooLarge,
        BucketError::InvalidTags { .. } => Code::InvalidTag,
        BucketError::ConditionFailed => Code::PreconditionFailed,
        BucketError::OverQuota { .. } => return custom("QuotaExceeded", StatusCode::FORBIDDEN, message),
        BucketError::Store(ObjectError::Full) => {
            return custom("InsufficientCapacity", StatusCode::INSUFFICIENT_STORAGE, message);
        }
        BucketError::Interrupted => Code::SlowDown,
        BucketError::Monitor(_) | BucketError::Account(_) => Code::ServiceUnavailable,
        _ => Code::InternalError,
    };
    S3Error::with_message(code, message)
}

/// Like [`of_bucket`], for a read. A delete marker that was asked for by its version exists, but cannot be read.
pub fn of_read(error: BucketError, names_version: bool) -> S3Error {
    let is_marker = matches!(error, BucketError::DeleteMarker { .. });
    let mut error = of_bucket(error);
    if is_marker && names_version {
        error.set_code(Code::MethodNotAllowed);
    }
    error
}

/// For a code that s3s does not list.
pub fn custom(code: &'static str, status: StatusCode, message: impl Into<String>) -> S3Error {
    let mut error = S3Error::with_message(Code::Custom(code.into()), message.into());
    error.set_status_code(status);
    error
}

pub fn respond(mut error: S3Error, id: &str) -> Response<Body> {
    let status = error.status_code().unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    if status.is_server_error() && status != StatusCode::NOT_IMPLEMENTED {
        tracing::warn!(id, code = error.code().as_str(), cause = error.message(), "an S3 request failed");
    }
    error.set_request_id(id);
    let mut response = xml::respond(&error).unwrap_or_else(|_| empty(status));
    *response.status_mut() = status;
    response.headers_mut().extend(error.headers().cloned().unwrap_or_default());
    response
}

#[cfg(test)]
pub fn code<T>(result: S3Result<T>) -> String {
    result.map_or_else(|error| error.code().as_str().into(), |_| "no error".into())
}
