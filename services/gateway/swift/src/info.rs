//! `/info`, where clients learn what they may use.

use cuttle_buckets::{KEY_BYTES_MAX, NAME_BYTES_MAX, OBJECT_BYTES_MAX};
use cuttle_edge::Body;
use http::Response;
use serde_json::json;

use crate::{bulk, listing, manifest, metadata, temp_url, wire};

pub fn answer() -> Response<Body> {
    wire::json(&json!({
        "swift": {
            "version": concat!("cuttle ", env!("CARGO_PKG_VERSION")),
            "max_file_size": OBJECT_BYTES_MAX,
            "max_object_name_length": KEY_BYTES_MAX,
            "max_container_name_length": NAME_BYTES_MAX,
            "max_meta_name_length": metadata::NAME_BYTES_MAX,
            "max_meta_value_length": metadata::VALUE_BYTES_MAX,
            "max_meta_count": metadata::ITEMS_MAX,
            "max_meta_overall_size": metadata::BYTES_MAX,
            "account_listing_limit": listing::ENTRIES_MAX,
            "container_listing_limit": listing::ENTRIES_MAX,
        },
        "bulk_delete": { "max_deletes_per_request": bulk::NAMES_MAX, "max_failed_deletes": bulk::NAMES_MAX },
        "dlo": { "max_segments": manifest::DYNAMIC_SEGMENTS_MAX },
        "slo": {
            "max_manifest_segments": manifest::SEGMENTS_MAX,
            "max_manifest_size": manifest::BYTES_MAX,
            "min_segment_size": 1,
        },
        "tempurl": { "methods": temp_url::METHODS, "allowed_digests": temp_url::DIGESTS.map(|(name, _)| name) },
    }))
}
