//! Drives the `cuttle` program as a user does, against real clusters on loopback. Nothing needs root.

mod accounts;
mod commands;
mod dev;
mod drive;
mod filesystem;
mod fs_snapshots;
mod harness;
mod iscsi;
mod library;
mod mds;
mod monitoring;
mod refusals;
mod snapshots;
mod usage;
mod web;
