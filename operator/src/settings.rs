//! What the chart tells the operator about the install.

#[derive(Clone, Debug, clap::Args)]
pub struct Settings {
    /// The namespace of the operator, where the daemons run too
    #[arg(long)]
    pub namespace: String,
    /// The name of the operator's pod, by which it holds the leader's Lease
    #[arg(long)]
    pub pod: String,
    /// The image of the daemons
    #[arg(long)]
    pub image: String,
    /// When nodes pull it
    #[arg(long, default_value = "IfNotPresent")]
    pub image_pull_policy: String,
    /// A Secret with which to pull it; may be repeated
    #[arg(long)]
    pub image_pull_secret: Vec<String>,
    /// The PriorityClass of the daemons
    #[arg(long)]
    pub priority_class: Option<String>,
    /// The kubelet's root directory on the nodes
    #[arg(long, default_value = "/var/lib/kubelet")]
    pub kubelet_dir: String,
    /// The least severe messages that the operator and the daemons log
    #[arg(long, default_value = "info")]
    pub log_level: tracing::Level,
    /// The form of their logs
    #[arg(long, default_value = "text", value_parser = ["text", "json"])]
    pub log_format: String,
}

impl Settings {
    pub fn logs_json(&self) -> bool {
        self.log_format == "json"
    }

    /// The level applies to our own crates; others only warn.
    pub fn log_filter(&self) -> String {
        format!("warn,openraft=off,cuttle={}", self.log_level.as_str().to_lowercase())
    }
}
