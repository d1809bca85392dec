//! Argon2id, off the event loop and a few at a time, since each takes 19 MiB.

use std::sync::Arc;

use argon2::password_hash::phc::PasswordHash;
use argon2::{Argon2, Params, PasswordHasher, PasswordVerifier};
use cuttle_accounts::AccountError;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use unicode_normalization::UnicodeNormalization;

/// With one more than there are cores, a core has work while another turn waits for the monitors.
const RUNNING_MAX: usize = 4;
/// Some tens of seconds of work. Further callers are told to try again.
const WAITING_MAX: usize = 4096;
/// What a hash may ask for, as multiples of today's memory and passes.
const COST_FACTOR_MAX: u32 = 4;

pub struct Hasher {
    running: Arc<Semaphore>,
    waiting: Semaphore,
}

/// The right to hash. A hash holds it until it is done, even if its caller has left.
pub struct Turn(Arc<OwnedSemaphorePermit>);

impl Hasher {
    pub fn new() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            running: Arc::new(Semaphore::new(RUNNING_MAX.min(cores + 1))),
            waiting: Semaphore::new(WAITING_MAX),
        }
    }

    /// First come, first served.
    pub async fn turn(&self) -> Result<Turn, AccountError> {
        let _place = self.waiting.try_acquire().map_err(|_| failed("too many people are signing in"))?;
        let permit = self.running.clone().acquire_owned().await.map_err(|_| failed("it is stopping"))?;
        Ok(Turn(Arc::new(permit)))
    }
}

impl Turn {
    pub async fn hash(&self, password: &str) -> Result<String, AccountError> {
        let hash =
            self.run(password, |password| Some(Argon2::default().hash_password(password).ok()?.to_string()));
        hash.await?.ok_or_else(|| failed("it cannot hash a password"))
    }

    /// Nothing matches what is not a hash, but finding that out takes as long.
    pub async fn verify(&self, hash: &str, password: &str) -> Result<bool, AccountError> {
        let Some(hash) = PasswordHash::new(hash).ok().filter(is_affordable) else {
            return self.hash(password).await.map(|_| false);
        };
        self.run(password, move |password| Argon2::default().verify_password(password, &hash).is_ok()).await
    }

    /// Composes accents first, since keyboards differ in how they send them.
    async fn run<T: Send + 'static>(
        &self,
        password: &str,
        work: impl FnOnce(&[u8]) -> T + Send + 'static,
    ) -> Result<T, AccountError> {
        let (permit, password) = (self.0.clone(), password.nfc().collect::<String>());
        let task = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            work(password.as_bytes())
        });
        task.await.map_err(|_| failed("it is stopping"))
    }
}

fn is_affordable(hash: &PasswordHash) -> bool {
    Params::try_from(hash).is_ok_and(|params| {
        params.m_cost() <= Params::DEFAULT_M_COST * COST_FACTOR_MAX
            && params.t_cost() <= Params::DEFAULT_T_COST * COST_FACTOR_MAX
    })
}

fn failed(cause: &str) -> AccountError {
    AccountError::Unavailable { cause: cause.into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_hash_is_salted_argon2id_and_matches_only_its_password_in_either_unicode_form() {
        let turn = Hasher::new().turn().await.unwrap();
        let hash = turn.hash("caf\u{e9} au lait").await.unwrap();
        assert!(hash.starts_with("$argon2id$v=19$m=19456,t=2,p=1$"), "{hash}");
        assert_ne!(turn.hash("caf\u{e9} au lait").await.unwrap(), hash);
        assert!(turn.verify(&hash, "cafe\u{301} au lait").await.unwrap());
        assert!(!turn.verify(&hash, "cafe au lait").await.unwrap());
        for bad in ["", "$argon2id$", &hash.replace("m=19456", "m=4000000000")] {
            assert!(!turn.verify(bad, "").await.unwrap(), "{bad}");
        }
    }
}
