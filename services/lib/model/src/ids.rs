//! A type for each kind of id, so that swapped arguments do not compile.

use std::fmt;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

macro_rules! id {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
        #[serde(transparent)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        impl std::str::FromStr for $name {
            type Err = <$inner as std::str::FromStr>::Err;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                text.parse().map(Self)
            }
        }
    };
}

id! {
    /// Names a cluster. Every disk and certificate carries it.
    ClusterId(Uuid)
}
id! {
    /// Drawn when a store is formatted, so a wiped disk never passes for the one it replaced.
    StoreId(Uuid)
}
id! {
    /// Names a monitor across restarts and address changes.
    MonId(u64)
}
id! {
    /// Names an OSD. A replacement disk may take over the id, but not the [`StoreId`].
    OsdId(u32)
}
id! {
    /// Names a pool. Starts at 1 and is never reused.
    PoolId(u32)
}
id! {
    /// Counts the times that a store has joined the cluster. It is kept both on the store and by the
    /// monitors, which reveals a store restored from an old image.
    BootCount(u64)
}
id! {
    /// Numbers the versions of the cluster map.
    Epoch(u64)
}
id! {
    /// Sets the objects of one volume, filesystem or bucket apart from the rest of their pool. Access
    /// and usage go by namespace. Never reused; 0 holds the objects of `cuttle object`.
    Namespace(u64)
}
id! {
    /// The right of one attachment to read and write. Never reused; once fenced, it is refused for ever.
    Generation(u64)
}
id! {
    /// Drawn at random by a client. With a sequence number, it names one write across its retries.
    SessionId(Uuid)
}

impl Epoch {
    /// The epoch after this one.
    #[must_use]
    pub fn next(self) -> Self {
        Self(self.0.checked_add(1).expect("one epoch per change cannot exhaust a u64"))
    }
}
