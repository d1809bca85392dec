//! `cuttle iscsi`: targets, their LUNs, and who may use them.

mod account;
mod describe;

use anyhow::bail;
use clap::{Args, Subcommand};
use cuttle_client::Client;
use cuttle_iscsi::{GatewayId, Lun, Name, Rule, TargetError, Targets, Who};
use serde_json::json;

use crate::{Context, example, output};

/// Export volumes over iSCSI
#[derive(Subcommand)]
#[command(after_help = example!(
    "cuttle iscsi target create iqn.2026-01.com.example:disks",
    "cuttle iscsi lun add iqn.2026-01.com.example:disks --volume disk",
    "cuttle iscsi allow iqn.2026-01.com.example:disks --address 10.0.0.0/24",
))]
pub enum Command {
    #[command(subcommand)]
    Target(TargetCommand),
    #[command(subcommand)]
    Lun(LunCommand),
    /// Put an initiator or a network on a target's list; the narrowest entry that matches decides
    #[command(after_help = example!("cuttle iscsi allow iqn.2026-01.com.example:disks --initiator iqn.2026-01.com.example:host"))]
    Allow {
        /// The target's name
        #[arg(value_name = "IQN")]
        target: Name,
        #[command(flatten)]
        entry: Entry,
        /// Let it read, but not write
        #[arg(long)]
        read_only: bool,
    },
    /// Take an entry off a target's list, and end the sessions that needed it
    #[command(after_help = example!("cuttle iscsi deny iqn.2026-01.com.example:disks --address 10.0.0.0/24"))]
    Deny {
        /// The target's name
        #[arg(value_name = "IQN")]
        target: Name,
        #[command(flatten)]
        entry: Entry,
    },
    #[command(subcommand)]
    Account(account::Command),
    #[command(subcommand)]
    Gateway(GatewayCommand),
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub struct Entry {
    /// An initiator's name
    #[arg(long, value_name = "IQN")]
    initiator: Option<Name>,
    /// An address, or a network such as 10.0.0.0/24
    #[arg(long, value_name = "CIDR", value_parser = Who::address)]
    address: Option<Who>,
}

/// Manage targets
#[derive(Subcommand)]
#[command(after_help = example!("cuttle iscsi target list"))]
pub enum TargetCommand {
    /// Create a target; it has no LUNs, and admits nobody
    #[command(after_help = example!("cuttle iscsi target create iqn.2026-01.com.example:disks"))]
    Create {
        /// An iqn., eui. or naa. name of up to 223 bytes; case does not matter
        #[arg(value_name = "IQN")]
        target: Name,
    },
    /// List the targets
    #[command(visible_alias = "ls", after_help = example!("cuttle iscsi target list"))]
    List,
    /// Show a target's LUNs, who may use it, and its sessions with their I/O
    #[command(after_help = example!("cuttle iscsi target show iqn.2026-01.com.example:disks"))]
    Show {
        /// The target's name
        #[arg(value_name = "IQN")]
        target: Name,
    },
    /// Delete a target and end its sessions; its volumes stay
    #[command(visible_alias = "rm", after_help = example!("cuttle iscsi target delete iqn.2026-01.com.example:disks"))]
    Delete {
        /// The target's name
        #[arg(value_name = "IQN")]
        target: Name,
    },
}

/// Manage a target's LUNs
#[derive(Subcommand)]
#[command(after_help = example!("cuttle iscsi lun add iqn.2026-01.com.example:disks --volume disk"))]
pub enum LunCommand {
    /// Export a volume; it cannot be deleted or rolled back meanwhile
    #[command(after_help = example!("cuttle iscsi lun add iqn.2026-01.com.example:disks --volume disk --lun 1"))]
    Add {
        /// The target's name
        #[arg(value_name = "IQN")]
        target: Name,
        /// The volume's name
        #[arg(long, value_name = "NAME")]
        volume: String,
        /// From 0 to 255 [default: the lowest that is free]
        #[arg(long, value_name = "N")]
        lun: Option<u16>,
        /// Refuse writes from everyone
        #[arg(long)]
        read_only: bool,
    },
    /// Remove a LUN; its volume stays, and the other LUNs go on working
    #[command(visible_alias = "rm", after_help = example!("cuttle iscsi lun remove iqn.2026-01.com.example:disks --lun 1"))]
    Remove {
        /// The target's name
        #[arg(value_name = "IQN")]
        target: Name,
        /// Its number
        #[arg(long, value_name = "N")]
        lun: u16,
    },
}

/// See the gateways, each of which serves every target
#[derive(Subcommand)]
#[command(after_help = example!("cuttle iscsi gateway list"))]
pub enum GatewayCommand {
    /// List the gateways that discovery names, running or not
    #[command(visible_alias = "ls", after_help = example!("cuttle iscsi gateway list"))]
    List,
    /// Take a gateway that is gone for good out of discovery
    #[command(visible_alias = "rm", after_help = example!("cuttle iscsi gateway remove 2"))]
    Remove {
        /// Its number
        id: u16,
    },
}

impl Command {
    pub async fn run(self, context: &Context, client: &Client) -> anyhow::Result<()> {
        let targets = Targets::new(client.clone());
        match self {
            Self::Target(command) => command.run(context, &targets).await,
            Self::Lun(command) => command.run(context, &targets).await,
            Self::Allow { target, entry, read_only } => {
                let rule = Rule { who: entry.who(), read_only };
                targets.allow(&target, &rule).await?;
                context
                    .tell(&rule, format!("Allowed {} on {target}, {}", rule.who, describe::mode(read_only)))
            }
            Self::Deny { target, entry } => {
                let who = entry.who();
                if !targets.deny(&target, &who).await? {
                    bail!("{who} is not on the list of {target}; see `cuttle iscsi target show {target}`");
                }
                context.tell(&json!({ "denied": who }), format!("Took {who} off the list of {target}"))
            }
            Self::Account(command) => command.run(context, &targets).await,
            Self::Gateway(GatewayCommand::List) => {
                let all = targets.gateways().await?;
                context.print(&all, || {
                    let rows = all.iter().map(|gateway| {
                        let (id, group) = (gateway.id.0.to_string(), gateway.id.portal_group().to_string());
                        [id, gateway.portal.clone(), group, gateway.address.clone()]
                    });
                    output::table([">ID", "PORTAL", ">GROUP", "ADDRESS"], rows)
                })
            }
            Self::Gateway(GatewayCommand::Remove { id }) => {
                if !targets.remove_gateway(GatewayId(id)).await? {
                    bail!("there is no {}; see `cuttle iscsi gateway list`", GatewayId(id));
                }
                context.tell(&json!({ "removed": id }), format!("Removed {}", GatewayId(id)))
            }
        }
    }
}

impl Entry {
    fn who(self) -> Who {
        self.initiator.map(Who::Initiator).or(self.address).expect("the group of flags is required")
    }
}

impl TargetCommand {
    async fn run(self, context: &Context, targets: &Targets) -> anyhow::Result<()> {
        match self {
            Self::Create { target } => {
                let created = targets.create(&target).await?;
                context.tell(
                    &created,
                    format!("Created target {target}; it admits nobody until `cuttle iscsi allow`"),
                )
            }
            Self::List => {
                let all = targets.list().await?;
                context
                    .print(&all, || output::table(["NAME", ">LUNS", "ADMITS"], all.iter().map(describe::row)))
            }
            Self::Show { target } => {
                let shown = describe::Shown {
                    target: targets.show(&target).await?,
                    gateways: targets.gateways().await?,
                    sessions: targets.sessions(&target).await?,
                };
                context.print(&shown, || shown.text())
            }
            Self::Delete { target } => {
                if !targets.delete(&target).await? {
                    return Err(TargetError::NotFound { name: target }.into());
                }
                context.tell(&json!({ "deleted": target }), format!("Deleted target {target}"))
            }
        }
    }
}

impl LunCommand {
    async fn run(self, context: &Context, targets: &Targets) -> anyhow::Result<()> {
        match self {
            Self::Add { target, volume, lun, read_only } => {
                let lun = targets.add_lun(&target, lun, &Lun::new(&volume, read_only)).await?;
                let added = json!({ "lun": lun, "volume": volume, "read_only": read_only });
                context.tell(
                    &added,
                    format!("Volume {volume} is LUN {lun} of {target}, {}", describe::mode(read_only)),
                )
            }
            Self::Remove { target, lun } => {
                let volume = targets.remove_lun(&target, lun).await?.volume;
                context.tell(
                    &json!({ "removed": lun }),
                    format!("Removed LUN {lun}, volume {volume}, from {target}"),
                )
            }
        }
    }
}
