//! RESERVE and RELEASE (SPC-2), and persistent reservations (SPC-4, section 5.13).
//!
//! Invariant: a persistent reservation is held by at least one registrant, and a unit never has both a
//! RESERVE and registrations. Every change is planned from the stored record, never from a gateway's copy.

use bytes::{Buf, BufMut};
use cuttle_proto::iscsi::{Registration, Reserver, UnitRecord};

use super::commands::Need;
use super::inquiry::padded;
use super::{Execution, Failure, Sense, Task};
use crate::GatewayId;
use crate::unit::{Audience, attention, post};

/// Keeps the record within the monitors' limit on a value.
const REGISTRATIONS_MAX: usize = 128;
const PARAMETER_BYTES: u64 = 24;

const REGISTER: u8 = 0;
const RESERVE: u8 = 1;
const RELEASE: u8 = 2;
const CLEAR: u8 = 3;
const PREEMPT: u8 = 4;
const PREEMPT_AND_ABORT: u8 = 5;
const REGISTER_IGNORING: u8 = 6;

const TYPES: [u32; 6] = [1, 3, 5, 6, 7, 8];
/// Those under which anyone may read.
const WRITE_EXCLUSIVE: [u32; 3] = [1, 5, 7];
/// Those under which every registrant may write, and of them, those that every registrant holds.
const FOR_REGISTRANTS: [u32; 4] = [5, 6, 7, 8];
const HELD_BY_ALL: [u32; 2] = [7, 8];

/// A PERSISTENT RESERVE OUT.
#[derive(Clone, Debug, Default)]
struct Request {
    action: u8,
    /// The scope and the type. Only the scope 0 exists.
    kind: u32,
    /// Its key is the reservation key that the command gives.
    sender: Registration,
    action_key: u64,
    persists: bool,
}

/// Whether a reservation forbids a command.
pub fn conflicts(record: &UnitRecord, nexus: u64, need: Need) -> bool {
    let kind = record.reservation_type;
    match (need, record.reserver) {
        (Need::Nothing | Need::Reserve, _) => false,
        (_, Some(reserver)) => reserver.nexus != nexus,
        (Need::Status, None) => false,
        (Need::Read, None) if WRITE_EXCLUSIVE.contains(&kind) => false,
        _ => kind != 0 && !has_access(record, nexus),
    }
}

impl<T: Task> Execution<'_, T> {
    pub async fn reserve(&self) -> Result<(), Failure> {
        let own = Reserver { nexus: self.nexus.id, gateway: self.nexus.gateway.0.into() };
        let reserve = |record: &mut UnitRecord| {
            if record.registrations.is_empty() && *record.reserver.get_or_insert(own) == own {
                return Ok(());
            }
            if has_access(record, own.nexus) { Ok(()) } else { Err(Failure::Conflict) }
        };
        self.link.unit.change(false, reserve).await
    }

    pub async fn release(&self) -> Result<(), Failure> {
        let record = self.link.unit.reload().await?.record;
        if !record.registrations.is_empty() && !has_access(&record, self.nexus.id) {
            return Err(Failure::Conflict);
        }
        Ok(self.link.release().await?)
    }

    pub async fn reserve_in(&self) -> Result<Vec<u8>, Failure> {
        let record = self.link.unit.reload().await?.record;
        if record.reserver.is_some() {
            return Err(Failure::Conflict);
        }
        Ok(report(&record, self.cdb.action()))
    }

    pub async fn reserve_out(&self) -> Result<(), Failure> {
        if self.cdb.number(5, 4) != PARAMETER_BYTES {
            return Err(Sense::PARAMETER_LIST_LENGTH.into());
        }
        let (mut list, action) = (self.parameters(PARAMETER_BYTES).await?, self.cdb.action());
        let (key, action_key, flags) = (list.get_u64(), list.get_u64(), list[4]);
        // SPEC_I_PT and ALL_TG_PT.
        let unsupported = if matches!(action, REGISTER | REGISTER_IGNORING) { 0x0c } else { 0x08 };
        if flags & unsupported != 0 {
            return Err(Sense::INVALID_PARAMETER.into());
        }
        let (nexus, initiator_port) = (self.nexus.id, self.nexus.initiator_port.clone());
        let sender = Registration { nexus, key, gateway: self.nexus.gateway.0.into(), initiator_port };
        let request =
            Request { action, kind: self.cdb.0[2].into(), sender, action_key, persists: flags & 1 != 0 };
        self.link
            .unit
            .change(matches!(action, PREEMPT | PREEMPT_AND_ABORT), |record| request.apply(record))
            .await
    }
}

impl Request {
    fn apply(&self, record: &mut UnitRecord) -> Result<(), Failure> {
        let (nexus, own) = (self.sender.nexus, key_of(record, self.sender.nexus));
        let has_right_key = match self.action {
            REGISTER => own.unwrap_or(0) == self.sender.key,
            REGISTER_IGNORING => true,
            _ => own == Some(self.sender.key),
        };
        if record.reserver.is_some() || !has_right_key {
            return Err(Failure::Conflict);
        }
        match self.action {
            RESERVE if record.reservation_type == 0 => return self.take(record),
            RESERVE if holds(record, nexus) && record.reservation_type == self.kind => return Ok(()),
            RESERVE => return Err(Failure::Conflict),
            RELEASE if !holds(record, nexus) => return Ok(()),
            RELEASE if record.reservation_type != self.kind => return Err(Sense::INVALID_RELEASE.into()),
            RELEASE => {
                release(record, nexus);
                return Ok(());
            }
            CLEAR => {
                tell_registrants(record, attention::RESERVATIONS_PREEMPTED, nexus);
                (record.registrations, record.reservation_type, record.holder) = (Vec::new(), 0, 0);
            }
            PREEMPT | PREEMPT_AND_ABORT => self.preempt(record)?,
            _ => self.register(record)?,
        }
        record.generation = record.generation.wrapping_add(1);
        Ok(())
    }

    fn register(&self, record: &mut UnitRecord) -> Result<(), Failure> {
        let (nexus, registrations) = (self.sender.nexus, &mut record.registrations);
        match (registrations.iter().position(|registration| registration.nexus == nexus), self.action_key) {
            (None, 0) => return Ok(()),
            (None, _) if registrations.len() >= REGISTRATIONS_MAX => {
                return Err(Sense::TOO_MANY_REGISTRATIONS.into());
            }
            (None, key) => registrations.push(Registration { key, ..self.sender.clone() }),
            (Some(index), 0) => {
                registrations.remove(index);
                if record.holder == nexus || registrations.is_empty() {
                    release(record, nexus);
                }
            }
            (Some(index), key) => registrations[index].key = key,
        }
        record.persists = self.persists;
        Ok(())
    }

    fn preempt(&self, record: &mut UnitRecord) -> Result<(), Failure> {
        let (nexus, key, kind) = (self.sender.nexus, self.action_key, record.reservation_type);
        let takes_over =
            if HELD_BY_ALL.contains(&kind) { key == 0 } else { key_of(record, record.holder) == Some(key) };
        if !takes_over && key == 0 {
            return Err(Sense::INVALID_PARAMETER.into());
        }
        let is_victim = |other: &mut Registration| {
            (key == 0 || other.key == key) && !(takes_over && other.nexus == nexus)
        };
        let victims: Vec<_> = record.registrations.extract_if(.., is_victim).collect();
        if !takes_over && victims.is_empty() {
            return Err(Failure::Conflict);
        }
        for victim in victims.iter().filter(|victim| victim.nexus != nexus) {
            post(record, attention::REGISTRATIONS_PREEMPTED, Audience::Only(victim.nexus));
        }
        if takes_over {
            self.take(record)?;
            if self.kind != kind {
                tell_registrants(record, attention::RESERVATIONS_RELEASED, nexus);
            }
        } else if record.registrations.is_empty() {
            release(record, nexus);
        }
        Ok(())
    }

    fn take(&self, record: &mut UnitRecord) -> Result<(), Failure> {
        if !TYPES.contains(&self.kind) {
            return Err(Sense::invalid_field_at(2).into());
        }
        record.reservation_type = self.kind;
        record.holder = if HELD_BY_ALL.contains(&self.kind) { 0 } else { self.sender.nexus };
        Ok(())
    }
}

fn key_of(record: &UnitRecord, nexus: u64) -> Option<u64> {
    record.registrations.iter().find(|registration| registration.nexus == nexus).map(|found| found.key)
}

fn holds(record: &UnitRecord, nexus: u64) -> bool {
    record.holder == nexus
        || (HELD_BY_ALL.contains(&record.reservation_type) && key_of(record, nexus).is_some())
}

fn has_access(record: &UnitRecord, nexus: u64) -> bool {
    record.holder == nexus
        || (FOR_REGISTRANTS.contains(&record.reservation_type) && key_of(record, nexus).is_some())
}

fn release(record: &mut UnitRecord, by: u64) {
    if FOR_REGISTRANTS.contains(&record.reservation_type) {
        tell_registrants(record, attention::RESERVATIONS_RELEASED, by);
    }
    (record.reservation_type, record.holder) = (0, 0);
}

fn tell_registrants(record: &mut UnitRecord, code: u16, except: u64) {
    let registrants: Vec<_> = record.registrations.iter().map(|registration| registration.nexus).collect();
    for nexus in registrants.into_iter().filter(|&nexus| nexus != except) {
        post(record, code, Audience::Only(nexus));
    }
}

/// The data of a PERSISTENT RESERVE IN.
fn report(record: &UnitRecord, action: u8) -> Vec<u8> {
    let (mut body, kind) = (Vec::new(), record.reservation_type as u8);
    match action {
        0 => record.registrations.iter().for_each(|registration| body.put_u64(registration.key)),
        1 if kind == 0 => {}
        1 => {
            body.put_u64(key_of(record, record.holder).unwrap_or(0));
            body.put_slice(&[0, 0, 0, 0, 0, kind, 0, 0]);
        }
        // CRH and PTPL_C; TMV and PTPL_A; all six types.
        2 => return vec![0, 8, 0x11, 0x80 | u8::from(record.persists), 0xea, 0x01, 0, 0],
        _ => {
            for Registration { nexus, key, gateway, initiator_port } in &record.registrations {
                let (is_holder, name) = (holds(record, *nexus), padded(initiator_port));
                body.put_u64(*key);
                body.put_slice(&[0, 0, 0, 0, is_holder.into(), if is_holder { kind } else { 0 }, 0, 0, 0, 0]);
                body.put_u16(GatewayId(*gateway as u16).portal_group());
                body.put_u32(4 + name.len() as u32);
                body.put_slice(&[0x45, 0]); // The TransportID of an iSCSI initiator port.
                body.put_u16(name.len() as u16);
                body.put_slice(&name);
            }
        }
    }
    [&record.generation.to_be_bytes(), &(body.len() as u32).to_be_bytes(), &body[..]].concat()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_reservation_always_has_a_holder_and_shuts_out_strangers(
            steps in prop::collection::vec((0..7_u8, 0..9_u32, 1..4_u64, 0..3_u64), 0..60),
        ) {
            let mut record = UnitRecord::default();
            for (action, kind, nexus, action_key) in steps {
                let sender = Registration { nexus, key: key_of(&record, nexus).unwrap_or(0), ..Default::default() };
                let mut next = record.clone();
                if (Request { action, kind, sender, action_key, persists: false }).apply(&mut next).is_ok() {
                    record = next;
                }
                let holders = record.registrations.iter().filter(|other| holds(&record, other.nexus)).count();
                prop_assert_eq!(holders > 0, record.reservation_type != 0);
                prop_assert_eq!(conflicts(&record, 9, Need::Write), record.reservation_type != 0);
                prop_assert!(record.registrations.iter().all(|other| other.key != 0));
            }
        }
    }
}
