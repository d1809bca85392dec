//! CHAP, one-way and mutual (RFC 7143, section 12.1.3).
//!
//! Invariant: the target answers a challenge only after the initiator has proved itself, never answers its
//! own, and never with the secret that the initiator used. So it cannot be made to compute a response that
//! would let its caller in.

use aws_lc_rs::{constant_time, digest};
use md5::{Digest, Md5};

use super::Refusal;
use crate::catalog::Secret;
use crate::wire::text::{Pairs, format_binary, parse_binary, parse_number};

const CHALLENGE_BYTES_MAX: usize = 1024;

#[derive(Clone, Copy, Debug)]
pub enum Algorithm {
    Md5 = 5,
    Sha1 = 6,
    Sha256 = 7,
}

/// A challenge that has been sent.
pub struct Challenge {
    algorithm: Algorithm,
    id: u8,
    bytes: Vec<u8>,
}

impl Algorithm {
    pub fn respond(self, id: u8, Secret(secret): &Secret, challenge: &[u8]) -> Vec<u8> {
        let input = [&[id], &secret[..], challenge].concat();
        match self {
            Self::Md5 => Md5::digest(input).to_vec(),
            Self::Sha1 => digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, &input).as_ref().into(),
            Self::Sha256 => digest::digest(&digest::SHA256, &input).as_ref().into(),
        }
    }
}

impl Challenge {
    /// Takes the first algorithm of the initiator's list that is known.
    pub fn issue(offered: &str, answers: &mut Pairs) -> Result<Self, Refusal> {
        let known = |number| match number {
            5 => Some((Algorithm::Md5, 16)),
            6 => Some((Algorithm::Sha1, 20)),
            7 => Some((Algorithm::Sha256, 32)),
            _ => None,
        };
        let (algorithm, length) = offered
            .split(',')
            .filter_map(parse_number)
            .find_map(known)
            .ok_or(Refusal::Authentication("it offers none of MD5, SHA-1 and SHA-256"))?;
        let (id, bytes): (u8, Vec<u8>) = (rand::random(), rand::random_iter().take(length).collect());
        answers.add("CHAP_A", algorithm as u8);
        answers.add("CHAP_I", id);
        answers.add("CHAP_C", format_binary(&bytes));
        Ok(Self { algorithm, id, bytes })
    }

    /// Checks the response of an initiator that should know `secret`. If it challenges the target in
    /// turn, answers as the account `own`.
    pub fn verify(
        &self,
        keys: &mut Pairs,
        secret: &Secret,
        own: Option<(&String, &Secret)>,
        answers: &mut Pairs,
    ) -> Result<(), Refusal> {
        let response = keys.take("CHAP_R").as_deref().and_then(parse_binary).unwrap_or_default();
        constant_time::verify_slices_are_equal(
            &response,
            &self.algorithm.respond(self.id, secret, &self.bytes),
        )
        .map_err(|_| Refusal::Authentication("its CHAP secret is wrong"))?;
        if !keys.has("CHAP_I") && !keys.has("CHAP_C") {
            return Ok(());
        }
        let id = keys.take("CHAP_I").as_deref().and_then(parse_number).and_then(|id| u8::try_from(id).ok());
        let challenge = keys.take("CHAP_C").as_deref().and_then(parse_binary);
        let (id, challenge) = id
            .zip(challenge.filter(|challenge| challenge.len() <= CHALLENGE_BYTES_MAX))
            .ok_or(Refusal::Authentication("its CHAP challenge is malformed"))?;
        if challenge == self.bytes {
            return Err(Refusal::Authentication("it reflected the target's CHAP challenge"));
        }
        let (user, own) = own
            .filter(|(_, own)| *own != secret)
            .ok_or(Refusal::Authentication("it asks for mutual CHAP; bind another account with --mutual"))?;
        answers.add("CHAP_N", user);
        answers.add("CHAP_R", format_binary(&self.algorithm.respond(id, own, &challenge)));
        Ok(())
    }
}
