//! Negotiates the operational keys (RFC 7143, section 13).
//!
//! Invariant: every result is one that the gateway implements. Data always moves in order, with one R2T
//! outstanding for each command.

use std::ops::RangeInclusive;

use crate::wire::Digests;
use crate::wire::text::parse_number;

/// The most data that the gateway takes or sends in one PDU.
pub const SEGMENT_BYTES_MAX: usize = 256 << 10;
/// The same during a login, and until the initiator declares its own.
pub const LOGIN_SEGMENT_BYTES: usize = 8 << 10;
const CONNECTIONS_MAX: u32 = 8;
const BURST_BYTES_MAX: u32 = 4 << 20;
/// Every command in the window can bring this much unasked.
const FIRST_BURST_BYTES_MAX: u32 = 256 << 10;
const RETAIN_SECONDS_MAX: u32 = 60;
const LENGTHS: RangeInclusive<u32> = 512..=(1 << 24) - 1;
const SECONDS: RangeInclusive<u32> = 0..=3600;

/// What holds for a whole session. Its first connection settles them.
#[derive(Clone, Copy, Debug)]
pub struct SessionParameters {
    pub connections: u32,
    pub initial_r2t: bool,
    pub immediate_data: bool,
    pub burst: u32,
    pub first_burst: u32,
    pub wait_seconds: u32,
    pub retain_seconds: u32,
    pub recovery_level: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct ConnectionParameters {
    pub digests: Digests,
    /// The most data to send in one PDU.
    pub segment: usize,
}

impl Default for SessionParameters {
    fn default() -> Self {
        Self {
            connections: 1,
            initial_r2t: true,
            immediate_data: true,
            burst: 256 << 10,
            first_burst: 64 << 10,
            wait_seconds: 2,
            retain_seconds: 20,
            recovery_level: 0,
        }
    }
}

impl Default for ConnectionParameters {
    fn default() -> Self {
        Self { digests: Digests::default(), segment: LOGIN_SEGMENT_BYTES }
    }
}

impl SessionParameters {
    /// The answer to an offer, or nothing if the key is not a session's.
    pub fn negotiate(&mut self, key: &str, offer: &str, is_discovery: bool) -> Option<String> {
        let number = |valid: RangeInclusive<u32>, most: u32, result: &mut u32| {
            *result = parse_number(offer).filter(|offer| valid.contains(offer))?.min(most);
            Some(result.to_string())
        };
        let boolean = |result: &mut bool| {
            *result = [("Yes", true), ("No", false)].into_iter().find(|(word, _)| *word == offer)?.1;
            Some(offer.to_owned())
        };
        let (connections, level) = if is_discovery { (1, 0) } else { (CONNECTIONS_MAX, 2) };
        let answer = match key {
            "MaxConnections" => number(1..=65535, connections, &mut self.connections),
            "InitialR2T" => boolean(&mut self.initial_r2t),
            "ImmediateData" => boolean(&mut self.immediate_data),
            "MaxBurstLength" => number(LENGTHS, BURST_BYTES_MAX, &mut self.burst),
            "FirstBurstLength" => {
                number(LENGTHS, FIRST_BURST_BYTES_MAX.min(self.burst), &mut self.first_burst)
            }
            "DefaultTime2Wait" => number(SECONDS, *SECONDS.end(), &mut self.wait_seconds),
            "DefaultTime2Retain" => number(SECONDS, RETAIN_SECONDS_MAX, &mut self.retain_seconds),
            "ErrorRecoveryLevel" => number(0..=2, level, &mut self.recovery_level),
            "MaxOutstandingR2T" => number(1..=65535, 1, &mut 0),
            "iSCSIProtocolLevel" => number(0..=31, 1, &mut 0),
            "DataPDUInOrder" | "DataSequenceInOrder" => boolean(&mut true).map(|_| "Yes".into()),
            "TaskReporting" => offer.split(',').find(|&way| way == "RFC3720").map(String::from),
            _ => return None,
        };
        Some(answer.unwrap_or_else(|| "Reject".into()))
    }
}

impl ConnectionParameters {
    /// The answer to an offer, or nothing if the key is not a connection's.
    pub fn negotiate(&mut self, key: &str, offer: &str) -> Option<String> {
        let digest = |result: &mut bool| {
            let chosen = offer.split(',').find(|kind| ["CRC32C", "None"].contains(kind));
            *result = chosen == Some("CRC32C");
            chosen.unwrap_or("Reject")
        };
        let answer = match key {
            "HeaderDigest" => digest(&mut self.digests.header),
            "DataDigest" => digest(&mut self.digests.data),
            "IFMarker" | "OFMarker" => "No",
            "IFMarkInt" | "OFMarkInt" => "Reject",
            _ => return None,
        };
        Some(answer.into())
    }

    /// Takes the initiator's MaxRecvDataSegmentLength, and returns whether it is valid.
    pub fn declare_segment(&mut self, declared: &str) -> bool {
        let length = parse_number(declared).filter(|length| LENGTHS.contains(length));
        length.map(|length| self.segment = SEGMENT_BYTES_MAX.min(length as usize)).is_some()
    }
}
