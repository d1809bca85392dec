//! Text requests: SendTargets, and a new MaxRecvDataSegmentLength (RFC 7143, section 11.10 and appendix C).
//!
//! Invariant: an initiator is told only of the targets that admit it.

use bytes::Bytes;

use super::{Connection, ConnectionId, Session, State, reject};
use crate::Name;
use crate::login::parameters::ConnectionParameters;
use crate::wire::text::{Pairs, TEXT_BYTES_MAX};
use crate::wire::{Field, NO_TAG, Pdu, flag, opcode};

/// A request and its reply, either of which may take several PDUs.
#[derive(Default)]
pub struct Exchange {
    /// The transfer tag with which the initiator goes on.
    tag: Option<u32>,
    request: Vec<u8>,
    /// What is left to send.
    reply: Bytes,
}

impl State {
    pub(super) fn text(&mut self, session: &Session, from: ConnectionId, request: &Pdu) {
        let next_tag = self.next_tag();
        let Some(connection) = self.connections.get_mut(&from) else { return };
        match connection.exchange(session, request, next_tag) {
            Some(response) => drop(self.send_status(from, response, None)),
            None => self.reject(from, request, reject::INVALID_FIELD),
        }
    }
}

impl Connection {
    fn exchange(&mut self, session: &Session, request: &Pdu, next_tag: u32) -> Option<Pdu> {
        let (tag, under_way) = (request.get(Field::TRANSFER_TAG), std::mem::take(&mut self.exchange));
        let mut exchange = if tag == NO_TAG { Exchange::default() } else { under_way };
        exchange.request.extend_from_slice(&request.data);
        if exchange.tag.unwrap_or(NO_TAG) != tag || exchange.request.len() > TEXT_BYTES_MAX {
            return None;
        }
        if !request.has(flag::CONTINUE) && !exchange.request.is_empty() {
            exchange.reply =
                self.answer_keys(session, &Pairs::parse(&std::mem::take(&mut exchange.request))?);
        }
        let data = exchange.reply.split_to(self.segment.min(exchange.reply.len()));
        let flags = if exchange.reply.is_empty() { request.flags() & flag::FINAL } else { flag::CONTINUE };
        if flags != flag::FINAL {
            self.exchange = Exchange { tag: Some(next_tag), ..exchange };
        }
        let response = request.reply(opcode::TEXT_RESPONSE, flags).with_lun(request.lun());
        Some(response.with(Field::TRANSFER_TAG, self.exchange.tag.unwrap_or(NO_TAG)).with_data(data))
    }

    fn answer_keys(&mut self, session: &Session, keys: &Pairs) -> Bytes {
        let (mut answers, mut declared) = (Pairs::default(), ConnectionParameters::default());
        for (key, value) in keys.iter() {
            match (key, value, session.target()) {
                ("SendTargets", "All", None) => list_targets(session, |_| true, &mut answers),
                ("SendTargets", "", Some(own)) => list_targets(session, |name| name == own, &mut answers),
                ("SendTargets", "All" | "", _) => answers.add(key, "Reject"),
                ("SendTargets", wanted, _) => {
                    list_targets(session, |name| name.as_str() == wanted.to_lowercase(), &mut answers);
                }
                ("MaxRecvDataSegmentLength", ..) if declared.declare_segment(value) => {
                    self.segment = declared.segment
                }
                ("MaxRecvDataSegmentLength", ..) => answers.add(key, "Reject"),
                ("InitiatorAlias", ..) => {}
                _ => answers.add(key, "NotUnderstood"),
            }
        }
        answers.encode()
    }
}

fn list_targets(session: &Session, is_wanted: impl Fn(&Name) -> bool, answers: &mut Pairs) {
    let catalog = session.gateway.catalog();
    for target in catalog.targets.values() {
        if is_wanted(&target.name) && target.is_visible_to(&session.caller) {
            answers.add("TargetName", &target.name);
            for gateway in catalog.gateways.values() {
                answers
                    .add("TargetAddress", format_args!("{},{}", gateway.portal, gateway.id.portal_group()));
            }
        }
    }
}
