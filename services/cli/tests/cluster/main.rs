//! Drives the `cuttle` program as a user does, against real clusters on loopback. Nothing needs root.

mod accounts;
mod buckets;
mod commands;
mod dev;
mod drive;
mod erasure;
mod filesystem;
mod fs_snapshots;
mod harness;
mod iscsi;
mod library;
mod mds;
mod monitoring;
mod refusals;
mod s3;
mod snapshots;
mod usage;
mod web;
