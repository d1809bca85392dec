//! The login phase of one connection (RFC 7143, section 6.3). Performs no I/O.
//!
//! Invariant: a login leaves the security stage, or skips it, only if its caller needs no CHAP or has
//! passed it.

pub mod chap;
pub mod parameters;

use std::collections::BTreeSet;
use std::net::IpAddr;

use chap::Challenge;
use parameters::{ConnectionParameters, SEGMENT_BYTES_MAX, SessionParameters};

use crate::catalog::{Caller, Catalog, USER_BYTES_MAX};
use crate::wire::text::{Pairs, TEXT_BYTES_MAX};
use crate::wire::{Field, Pdu, flag, opcode};
use crate::{GatewayId, Name, Target};

const SECURITY: u8 = 0;
const OPERATIONAL: u8 = 1;
const FULL_FEATURE: u8 = 3;
/// Far more than any initiator needs.
const REQUESTS_MAX: u32 = 64;

/// Why a login failed. No message holds a secret.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("{0}")]
    Malformed(&'static str),
    #[error("{0}")]
    Authentication(&'static str),
    #[error("it is not allowed; see `cuttle iscsi allow`")]
    NotAllowed,
    #[error("there is no such target")]
    NoTarget,
    #[error("it needs another version of the protocol")]
    Version,
    #[error("its session has all the connections that it may")]
    TooManyConnections,
    #[error("it gave no {0}")]
    Missing(&'static str),
    #[error("it asks for an unknown type of session")]
    SessionType,
    #[error("its session does not exist on this gateway")]
    NoSession,
    #[error("it sent something other than a login")]
    NotLogin,
    #[error("this gateway has all the sessions that it may; add another")]
    Full,
}

pub struct Login {
    gateway: GatewayId,
    address: IpAddr,
    /// The first request, which later ones must agree with.
    first: Option<Pdu>,
    stage: u8,
    responses: u32,
    /// Of requests that are continued.
    text: Vec<u8>,
    offered: BTreeSet<String>,
    security: Security,
    has_declared: bool,
    pub caller: Option<Caller>,
    /// Nothing for discovery.
    pub target: Option<Name>,
    /// The account that the caller says that it has, for the log.
    pub claimed: Option<String>,
    pub session: SessionParameters,
    pub connection: ConnectionParameters,
}

enum Security {
    Undecided,
    AwaitingAlgorithm,
    AwaitingResponse(Challenge),
    Passed,
}

pub enum Step {
    Continue(Pdu),
    /// The last response, which the session completes and sends.
    Admit(Pdu),
}

impl Login {
    pub fn new(gateway: GatewayId, address: IpAddr) -> Self {
        Self {
            gateway,
            address: address.to_canonical(),
            first: None,
            stage: SECURITY,
            responses: 0,
            text: Vec::new(),
            offered: BTreeSet::new(),
            security: Security::Undecided,
            has_declared: false,
            caller: None,
            target: None,
            claimed: None,
            session: SessionParameters::default(),
            connection: ConnectionParameters::default(),
        }
    }

    pub fn step(&mut self, request: &Pdu, catalog: &Catalog) -> Result<Step, Refusal> {
        let (stage, next) = ((request.flags() >> 2) & 3, request.flags() & 3);
        self.check(request, stage, next)?;
        self.text.extend_from_slice(&request.data);
        if request.has(flag::CONTINUE) {
            return Ok(Step::Continue(self.respond(request, stage << 2)));
        }
        let mut keys = Pairs::parse(&std::mem::take(&mut self.text))
            .ok_or(Refusal::Malformed("its keys are malformed, repeated or too many"))?;
        let mut answers = Pairs::default();
        self.identify(&mut keys, &mut answers)?;
        self.authenticate(&mut keys, &mut answers, catalog, request.has(flag::TRANSIT))?;
        self.negotiate(keys, &mut answers, request.lun() as u16 == 0)?;

        let moves = request.has(flag::TRANSIT) && matches!(self.security, Security::Passed);
        let flags = if moves { flag::TRANSIT | stage << 2 | next } else { stage << 2 };
        let response = self.respond(request, flags).with_data(answers.encode());
        self.stage = if moves { next } else { stage };
        Ok(if self.stage == FULL_FEATURE { Step::Admit(response) } else { Step::Continue(response) })
    }

    /// The response that ends a login.
    pub fn refuse(&mut self, request: &Pdu, refusal: &Refusal) -> Pdu {
        let status: u16 = match refusal {
            Refusal::Malformed(_) => 0x0200,
            Refusal::Authentication(_) => 0x0201,
            Refusal::NotAllowed => 0x0202,
            Refusal::NoTarget => 0x0203,
            Refusal::Version => 0x0205,
            Refusal::TooManyConnections => 0x0206,
            Refusal::Missing(_) => 0x0207,
            Refusal::SessionType => 0x0209,
            Refusal::NoSession => 0x020a,
            Refusal::NotLogin => 0x020b,
            Refusal::Full => 0x0302,
        };
        let mut response = self.respond(request, 0);
        response.header[36..38].copy_from_slice(&status.to_be_bytes());
        response
    }

    fn check(&mut self, request: &Pdu, stage: u8, next: u8) -> Result<(), Refusal> {
        if request.opcode() != opcode::LOGIN {
            return Err(Refusal::NotLogin);
        }
        if request.header[3] != 0 {
            return Err(Refusal::Version);
        }
        if self.first.is_none() {
            self.stage = stage;
        }
        let first = self.first.get_or_insert_with(|| request.clone());
        let can_move = next > stage && next != 2 && !request.has(flag::CONTINUE);
        if (first.lun(), first.cid()) != (request.lun(), request.cid()) {
            Err(Refusal::Malformed("its ISID, TSIH or CID changed"))
        } else if stage != self.stage || stage > OPERATIONAL || (request.has(flag::TRANSIT) && !can_move) {
            Err(Refusal::Malformed("its stages are out of order"))
        } else if self.responses >= REQUESTS_MAX || self.text.len() + request.data.len() > TEXT_BYTES_MAX {
            Err(Refusal::Malformed("its login is too long"))
        } else {
            Ok(())
        }
    }

    fn respond(&mut self, request: &Pdu, flags: u8) -> Pdu {
        let first_stat_sn = self.first.as_ref().map_or(0, |first| first.get(Field::EXP_STAT_SN));
        self.responses += 1;
        request
            .reply(opcode::LOGIN_RESPONSE, flags)
            .with_lun(request.lun())
            .with(Field::STAT_SN, first_stat_sn.wrapping_add(self.responses - 1))
            .with(Field::EXP_CMD_SN, request.get(Field::CMD_SN))
            .with(Field::MAX_CMD_SN, request.get(Field::CMD_SN))
    }

    /// Only the first request names both ends. Some initiators repeat the names, which changes nothing.
    fn identify(&mut self, keys: &mut Pairs, answers: &mut Pairs) -> Result<(), Refusal> {
        let [initiator, target, kind, _] =
            ["InitiatorName", "TargetName", "SessionType", "InitiatorAlias"].map(|key| keys.take(key));
        if self.caller.is_some() {
            return Ok(());
        }
        let initiator = Name::lenient(&initiator.ok_or(Refusal::Missing("InitiatorName"))?)
            .ok_or(Refusal::Malformed("its name is empty, too long or not printable"))?;
        self.caller = Some(Caller { initiator, address: self.address, account: None });
        match kind.as_deref() {
            Some("Discovery") => {}
            Some("Normal") | None => {
                let target = target.ok_or(Refusal::Missing("TargetName"))?;
                self.target = Some(Name::lenient(&target).ok_or(Refusal::NoTarget)?);
                answers.add("TargetPortalGroupTag", self.gateway.portal_group());
            }
            Some(_) => return Err(Refusal::SessionType),
        }
        Ok(())
    }

    fn authenticate(
        &mut self,
        keys: &mut Pairs,
        answers: &mut Pairs,
        catalog: &Catalog,
        wants_to_move: bool,
    ) -> Result<(), Refusal> {
        let caller = self.caller.as_mut().expect("the first request named it");
        let target = self.target.as_ref().map(|name| catalog.targets.get(name).ok_or(Refusal::NoTarget));
        let target = target.transpose()?;
        if target.is_some_and(|target| target.listed_rights(caller).is_none()) {
            return Err(Refusal::NotAllowed);
        }
        let bound = target.map_or(&catalog.discovery.accounts, |target| &target.accounts);
        let needs_chap = Refusal::Authentication("it must log in with CHAP");
        self.security = match std::mem::replace(&mut self.security, Security::Undecided) {
            Security::Undecided => match keys.take("AuthMethod") {
                Some(methods) if self.stage == SECURITY => {
                    let offers = |method| methods.split(',').any(|offered| offered == method);
                    // An account can show more targets, so discovery takes one even if it needs none.
                    let has_use = !bound.is_empty() || (target.is_none() && !catalog.accounts.is_empty());
                    let (method, security) = match (offers("CHAP") && has_use, offers("None")) {
                        (true, _) => ("CHAP", Security::AwaitingAlgorithm),
                        _ if !bound.is_empty() => return Err(needs_chap),
                        (_, true) => ("None", Security::Passed),
                        _ => {
                            return Err(Refusal::Authentication(
                                "it insists on a login, but no account is bound",
                            ));
                        }
                    };
                    answers.add("AuthMethod", method);
                    security
                }
                _ if self.stage == SECURITY && !wants_to_move => Security::Undecided,
                _ if bound.is_empty() => Security::Passed,
                _ => return Err(needs_chap),
            },
            Security::AwaitingAlgorithm => Security::AwaitingResponse(Challenge::issue(
                &keys.take("CHAP_A").ok_or(needs_chap)?,
                answers,
            )?),
            Security::AwaitingResponse(challenge) => {
                let user =
                    keys.take("CHAP_N").filter(|user| user.len() <= USER_BYTES_MAX).ok_or(needs_chap)?;
                let is_bound = bound.contains_key(&user) || (target.is_none() && bound.is_empty());
                let secret = catalog.accounts.get(&user).filter(|_| is_bound);
                self.claimed = Some(user.clone());
                let secret = secret.ok_or(Refusal::Authentication("its account is unknown or not bound"))?;
                let own = mutual_account(catalog, target, &user)
                    .and_then(|own| catalog.accounts.get_key_value(own));
                challenge.verify(keys, secret, own, answers)?;
                caller.account = Some(user);
                Security::Passed
            }
            Security::Passed => Security::Passed,
        };
        Ok(())
    }

    fn negotiate(&mut self, mut keys: Pairs, answers: &mut Pairs, is_leading: bool) -> Result<(), Refusal> {
        if let Some(declared) = keys.take("MaxRecvDataSegmentLength")
            && !self.connection.declare_segment(&declared)
        {
            return Err(Refusal::Malformed("its MaxRecvDataSegmentLength is out of range"));
        }
        if self.stage == OPERATIONAL && !std::mem::replace(&mut self.has_declared, true) {
            answers.add("MaxRecvDataSegmentLength", SEGMENT_BYTES_MAX);
        }
        let mut offers: Vec<_> = keys.iter().collect();
        offers.sort_by_key(|&(key, _)| key == "FirstBurstLength"); // It depends on MaxBurstLength.
        for (key, offer) in offers {
            if !self.offered.insert(key.into()) {
                return Err(Refusal::Malformed("it offered a key twice"));
            }
            let of_session = self.session.negotiate(key, offer, self.target.is_none());
            let of_session = of_session.map(|answer| if is_leading { answer } else { "Irrelevant".into() });
            let answer = of_session.or_else(|| self.connection.negotiate(key, offer));
            answers.add(key, answer.as_deref().unwrap_or("NotUnderstood"));
        }
        Ok(())
    }
}

/// The account with which the gateway proves itself. Discovery that has none borrows that of a target
/// which admits the user.
fn mutual_account<'a>(catalog: &'a Catalog, target: Option<&'a Target>, user: &str) -> Option<&'a String> {
    if let Some(target) = target {
        return target.mutual_account.as_ref();
    }
    let mut admitting = catalog.targets.values().filter(|target| target.accounts.contains_key(user));
    let borrowed = || admitting.find_map(|target| target.mutual_account.as_ref());
    catalog.discovery.mutual_account.as_ref().or_else(borrowed)
}
