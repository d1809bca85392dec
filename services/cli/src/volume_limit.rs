//! `cuttle volume limit`.

use std::time::Duration;

use clap::Args;
use cuttle_block::{Limits, VolumeError, Volumes};
use cuttle_model::{format_size, parse_size};

use crate::{Context, duration, example};

/// Show or change how fast a volume may be used; it may be in use
#[derive(Args)]
#[command(after_help = example!("cuttle volume limit disk --iops 2000 --bandwidth 100Mi", "cuttle volume limit disk --iops 0"))]
pub struct Limit {
    /// The volume's name
    name: String,
    /// Reads and writes per second; 0 for no limit
    #[arg(long, value_name = "N")]
    iops: Option<u64>,
    /// Bytes read and written per second; 0 for no limit
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    bandwidth: Option<u64>,
    /// How long unused allowance is saved up for, to be spent at any speed [at first: 100ms]
    #[arg(long, value_name = "TIME", value_parser = duration::parse)]
    burst: Option<Duration>,
}

impl Limit {
    pub async fn run(self, context: &Context, volumes: &Volumes) -> anyhow::Result<()> {
        let Self { name, iops, bandwidth, burst } = self;
        let old =
            volumes.find(&name).await?.ok_or_else(|| VolumeError::NotFound { name: name.clone() })?.limits;
        let limit = |new: Option<u64>, old| new.or(old).filter(|&limit| limit > 0);
        let limits = Limits {
            iops: limit(iops, old.iops),
            bandwidth: limit(bandwidth, old.bandwidth),
            burst: burst.or(old.burst),
        };
        if limits != old {
            volumes.set_limits(&name, limits).await?;
        }
        context.tell(&limits, format!("Limits of volume {name}: {}", describe(limits)))
    }
}

pub fn describe(Limits { iops, bandwidth, burst }: Limits) -> String {
    let mut parts: Vec<_> = iops.map(|iops| format!("{iops} IOPS")).into_iter().collect();
    parts.extend(bandwidth.map(|bytes| format!("{}/s", format_size(bytes))));
    if parts.is_empty() {
        return "none".into();
    }
    parts.extend(burst.map(|burst| format!("with a burst of {}", duration::format(burst))));
    parts.join(", ")
}
