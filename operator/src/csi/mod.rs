//! What the CSI sidecars would do: provision, attach, resize, snapshot and reclaim, through each driver's
//! Controller service.
//!
//! Annotations and finalizers have upstream's names, so that other tools understand our objects.

mod attach;
mod attributes;
pub mod objects;
pub mod provision;
mod reclaim;
mod resize;
mod snapshot;
mod source;

use crate::context::Context;

pub async fn run(context: &Context) {
    tokio::join!(
        provision::run(context),
        attach::run(context),
        reclaim::run(context),
        resize::run(context),
        attributes::run(context),
        snapshot::run(context),
        source::run(context)
    );
}
