//! What the CSI sidecars would do: provision, attach and reclaim, through the driver's Controller service.
//!
//! Annotations and finalizers have upstream's names, so that other tools understand our objects.

mod attach;
pub mod objects;
pub mod provision;
mod reclaim;

use crate::context::Context;

pub async fn run(context: &Context) {
    tokio::join!(provision::run(context), attach::run(context), reclaim::run(context));
}
