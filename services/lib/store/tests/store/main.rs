//! The store through its public calls. `STORE_SEED=n` replays one seed, and `STORE_SEEDS=n` runs n of them.

mod compression;
mod crashes;
mod damage;
mod files;
mod model;
mod refusals;
mod released;
mod space;
mod support;
