//! Reads a request's JSON, query and path, and refuses what is malformed in the API's own form.

use axum::extract::{FromRequest, FromRequestParts, Path, Query, Request};
use http::StatusCode;
use http::request::Parts;
use http_body_util::LengthLimitError;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};

use crate::refusal::{Answer, Refusal};

const JSON_BYTES_MAX: usize = 64 << 10;

/// A JSON body, whatever its content type.
pub struct Input<T>(pub T);
/// The query.
pub struct Arguments<T>(pub T);
/// The variable parts of the route.
pub struct Segments<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Input<T> {
    type Rejection = Refusal;

    async fn from_request(request: Request, _: &S) -> Answer<Self> {
        let body = axum::body::to_bytes(request.into_body(), JSON_BYTES_MAX).await.map_err(|error| {
            if error.into_inner().is::<LengthLimitError>() {
                Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", "the JSON is over 64 KiB; send less")
            } else {
                Refusal::cut_short()
            }
        })?;
        serde_json::from_slice(&body).map(Self).map_err(malformed)
    }
}

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Arguments<T> {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Answer<Self> {
        // The parser would put U+FFFD in the place of such bytes, and so store another name than was meant.
        let query = percent_encoding::percent_decode_str(request.uri.query().unwrap_or_default());
        query.decode_utf8().map_err(|_| malformed("the query is not UTF-8"))?;
        Query::try_from_uri(&request.uri)
            .map(|query| Self(query.0))
            .map_err(|error| malformed(error.body_text()))
    }
}

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Segments<T> {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, state: &S) -> Answer<Self> {
        let path = Path::from_request_parts(request, state).await;
        path.map(|path| Self(path.0)).map_err(|error| malformed(error.body_text()))
    }
}

/// For a field whose `null` differs from its absence.
pub fn present<'de, T: Deserialize<'de>, D: Deserializer<'de>>(field: D) -> Result<Option<T>, D::Error> {
    T::deserialize(field).map(Some)
}

fn malformed(cause: impl ToString) -> Refusal {
    Refusal::invalid(format!("the request is malformed ({:.300}); see /api/openapi.json", cause.to_string()))
}
