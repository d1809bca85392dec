//! What the OpenAPI document says beyond the routes: how to sign in, and the one form of every refusal.

use std::future::{Ready, ready};

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use serde_json::{Value, json};
use utoipa::{OpenApi, ToSchema};

use crate::Routes;
use crate::refusal::Refusal;

#[derive(OpenApi)]
#[openapi(
    info(
        title = "Cuttle",
        description = "Accounts, the drive and the cluster. Sizes are in bytes, and times in seconds since 1970."
    ),
    security(("token" = [])),
    components(schemas(Refusal))
)]
struct Frame;

/// A file's bytes.
#[derive(ToSchema)]
#[schema(value_type = String, format = Binary)]
pub struct Content(#[expect(dead_code, reason = "it only names a schema")] Vec<u8>);

pub fn frame() -> Routes {
    Routes::with_openapi(Frame::openapi())
}

pub fn serve(routes: utoipa::openapi::OpenApi) -> impl Fn() -> Ready<Response> + Clone {
    let text = Bytes::from(complete(&routes).to_string());
    move || ready(([(CONTENT_TYPE, "application/json")], text.clone()).into_response())
}

fn complete(routes: &utoipa::openapi::OpenApi) -> Value {
    let mut document = json!(routes);
    let refusal = json!({ "schema": { "$ref": "#/components/schemas/Refusal" } });
    let refused = json!({ "description": "Refused", "content": { "application/json": refusal } });
    let paths = document["paths"].as_object_mut().into_iter().flat_map(|paths| paths.values_mut());
    for operation in paths.filter_map(Value::as_object_mut).flat_map(|methods| methods.values_mut()) {
        operation["responses"]["default"] = refused.clone();
    }
    document["components"]["securitySchemes"]["token"] = json!({ "type": "http", "scheme": "bearer" });
    document
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn the_document_names_each_operation_once_and_defines_all_it_refers_to() {
        let document = complete(crate::api().get_openapi());
        let mut names = HashSet::new();
        for (path, methods) in document["paths"].as_object().unwrap() {
            for operation in methods.as_object().unwrap().values() {
                assert!(names.insert(&operation["operationId"]), "{path}");
                assert!(operation["summary"].is_string(), "{path}");
            }
        }
        for reference in document.to_string().split("\"$ref\":\"#").skip(1) {
            let pointer = reference.split('"').next().unwrap();
            assert!(document.pointer(pointer).is_some(), "{pointer}");
        }
    }
}
