//! `cuttle settings` and `cuttle maintenance`.

use std::time::Duration;

use clap::builder::BoolishValueParser;
use clap::{ArgGroup, Subcommand};
use cuttle_client::Client;
use cuttle_client::proto::UpdateSettingsRequest;

use crate::view::{self, Settings};
use crate::{Context, duration, example, output};

/// Show and change how the cluster heals and balances
#[derive(Subcommand)]
#[command(after_help = example!("cuttle settings show"))]
pub enum Command {
    /// Show the settings
    #[command(after_help = example!("cuttle settings show"))]
    Show,
    /// Change settings
    #[command(after_help = example!("cuttle settings set --down-out 15m"))]
    #[command(group = ArgGroup::new("setting").required(true).multiple(true))]
    Set {
        /// How long an OSD may be down before its data is rebuilt elsewhere
        #[arg(long, group = "setting", value_name = "TIME", value_parser = seconds)]
        down_out: Option<u64>,
        /// Whether data moves to even out the OSDs' fill
        #[arg(long, group = "setting", value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
        balancer: Option<bool>,
    },
}

/// Keep OSDs from going out while their hosts are being serviced
#[derive(Subcommand)]
#[command(after_help = example!("cuttle maintenance start --for 2h"))]
pub enum Maintenance {
    /// Rebuild no OSD's data elsewhere just because it is down
    #[command(after_help = example!("cuttle maintenance start --for 2h"))]
    Start {
        /// When it ends by itself
        #[arg(long = "for", value_name = "TIME", default_value = "1h", value_parser = seconds)]
        length: u64,
    },
    /// End maintenance now
    #[command(after_help = example!("cuttle maintenance stop"))]
    Stop,
}

impl Command {
    pub async fn run(self, context: &Context, client: &Client) -> anyhow::Result<()> {
        let (down_out_seconds, balancer) = match self {
            Self::Show => (None, None),
            Self::Set { down_out, balancer } => (down_out, balancer),
        };
        update(context, client, UpdateSettingsRequest { down_out_seconds, balancer, ..Default::default() })
            .await
    }
}

impl Maintenance {
    pub async fn run(self, context: &Context, client: &Client) -> anyhow::Result<()> {
        let maintenance_seconds = Some(match self {
            Self::Start { length } => length,
            Self::Stop => 0,
        });
        update(context, client, UpdateSettingsRequest { maintenance_seconds, ..Default::default() }).await
    }
}

async fn update(context: &Context, client: &Client, request: UpdateSettingsRequest) -> anyhow::Result<()> {
    let settings = Settings::from(client.update_settings(request).await?);
    let time = |seconds| duration::format(Duration::from_secs(seconds));
    let remaining = |until: u64| format!("on for another {}", time(until.saturating_sub(view::now())));
    context.print(&settings, || {
        output::fields([
            ("down-out", time(settings.down_out_seconds)),
            ("balancer", if settings.balancer { "on" } else { "off" }.into()),
            ("maintenance", settings.maintenance_until.map_or_else(|| "off".into(), remaining)),
        ])
    })
}

fn seconds(text: &str) -> Result<u64, duration::DurationError> {
    duration::parse(text).map(|time| time.as_millis().div_ceil(1000) as u64)
}
