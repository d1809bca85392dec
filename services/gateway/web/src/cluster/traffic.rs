//! Rates of requests, and their last minutes.

use axum::Json;
use axum::extract::State;
use cuttle_client::proto as v1;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use crate::admin::Admin;
use crate::input::Arguments;
use crate::refusal::Answer;
use crate::{Routes, Services};

/// Requests and bytes per second between clients and OSDs, over about two seconds.
#[derive(Serialize, ToSchema)]
pub struct Traffic {
    reads: f64,
    writes: f64,
    read_bytes: f64,
    written_bytes: f64,
    /// The mean, in seconds. Null without reads.
    read_latency: Option<f64>,
    write_latency: Option<f64>,
}

#[derive(Serialize, ToSchema)]
struct Sample {
    time: u64,
    traffic: Traffic,
    /// Per second, over all OSDs. Replication and recovery count.
    network_received_bytes: u64,
    network_sent_bytes: u64,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Since {
    /// Only samples with a later `time`.
    after: Option<u64>,
}

pub fn routes() -> Routes {
    Routes::new().routes(routes!(cluster_history))
}

/// Read the cluster's traffic, oldest first
///
/// There is a sample every two seconds, for ten minutes or since the leading monitor was elected.
#[utoipa::path(get, path = "/api/cluster/history", tag = "cluster", params(Since),
    responses((status = OK, body = Vec<Sample>)))]
async fn cluster_history(
    State(services): State<Services>,
    _: Admin,
    Arguments(since): Arguments<Since>,
) -> Answer<Json<Vec<Sample>>> {
    let history = services.cluster.client.traffic(Some(since.after.unwrap_or(0))).await?.history;
    let describe = |sample: v1::TrafficSample| Sample {
        time: sample.time,
        traffic: sample.traffic.into(),
        network_received_bytes: sample.network_received_bytes,
        network_sent_bytes: sample.network_sent_bytes,
    };
    Ok(Json(history.into_iter().map(describe).collect()))
}

impl From<Option<v1::Traffic>> for Traffic {
    fn from(traffic: Option<v1::Traffic>) -> Self {
        let traffic = traffic.unwrap_or_default();
        Self {
            reads: traffic.reads,
            writes: traffic.writes,
            read_bytes: traffic.read_bytes,
            written_bytes: traffic.written_bytes,
            read_latency: traffic.read_latency(),
            write_latency: traffic.write_latency(),
        }
    }
}
