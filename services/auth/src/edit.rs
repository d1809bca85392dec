//! The rules of one account. Performs no I/O.

use cuttle_accounts::wire::{self, KEY_BYTES_MAX, NAME_BYTES_MAX, PASSWORD_BYTES_MAX};
use cuttle_accounts::{AccountError, Permissions, User, parse_range};
use cuttle_proto::auth::{self, Credential};

use crate::stored::{Account, digest, now};

const PASSWORD_CHARACTERS_MIN: usize = 8;
/// Of a display name or a label.
const TEXT_BYTES_MAX: usize = 256;
const OWNER_BYTES_MAX: usize = 512;
const RANGES_MAX: usize = 32;
/// Of app passwords, and of S3 keys.
const CREDENTIALS_MAX: usize = 32;
const KEY_BYTES_MIN: usize = 16;

impl Account {
    /// An ordinary user with no limits and no password.
    pub fn new(id: u64, name: &str, owner: &str) -> Result<Self, AccountError> {
        require(
            name.len() <= NAME_BYTES_MAX
                && name.starts_with(|c: char| c.is_ascii_alphanumeric())
                && name.bytes().all(|c| c.is_ascii_alphanumeric() || b"._-@".contains(&c)),
            "that cannot be a user's name; use up to 64 ASCII letters, digits and ._-@, from a letter or digit",
        )?;
        require(owner.len() <= OWNER_BYTES_MAX, "the owner's name is too long; use at most 512 bytes")?;
        let user = auth::User {
            id,
            name: name.into(),
            role: auth::UserRole::User.into(),
            permissions: wire::bits(Permissions::ALL),
            owner: owner.into(),
            created: now(),
            ..auth::User::default()
        };
        Ok(Self { user, ..Self::default() })
    }

    /// `hash` stands in for the password of `settings`.
    pub fn apply(&mut self, settings: &auth::Settings, hash: Option<&str>) -> Result<(), AccountError> {
        let user = &mut self.user;
        if let Some(name) = &settings.display_name {
            check_text(name, "a display name")?;
            user.display_name.clone_from(name);
        }
        if let Some(role) = settings.role {
            require(
                settings.role() != auth::UserRole::Unspecified,
                "that is no role; use admin, user or read-only",
            )?;
            user.role = role;
        }
        if let Some(bits) = settings.permissions {
            require(
                bits & !wire::bits(Permissions::ALL) == 0,
                "a permission is unknown; upgrade the auth service",
            )?;
            user.permissions = bits;
        }
        if let Some(auth::Ranges { ranges }) = &settings.allowed {
            require(ranges.len() <= RANGES_MAX, "there are too many address ranges; give at most 32")?;
            let normal = ranges.iter().map(|range| parse_range(range).map(|range| range.to_string()));
            user.allowed = normal.collect::<Result<_, _>>()?;
        }
        if let Some(quota) = settings.quota {
            user.quota = quota.bytes;
        }
        if let Some(disabled) = settings.disabled {
            self.epoch += u64::from(disabled && !user.disabled);
            user.disabled = disabled;
        }
        if let Some(hash) = hash.filter(|&hash| hash != self.password_hash) {
            self.password_hash = hash.into();
            self.epoch += 1;
        }
        Ok(())
    }

    pub fn add_app_password(&mut self, new: &Credential) -> Result<(), AccountError> {
        require(
            (1..=KEY_BYTES_MAX).contains(&new.id.len()) && new.id.bytes().all(|c| c.is_ascii_alphanumeric()),
            "that cannot be an app password's id; use up to 128 ASCII letters and digits",
        )?;
        check_secret(&new.secret)?;
        let new = Credential { secret: digest(new.secret.as_bytes()), ..new.clone() };
        add(&mut self.app_passwords, new, "app password")
    }

    pub fn add_s3_key(&mut self, new: &Credential) -> Result<(), AccountError> {
        require(
            (KEY_BYTES_MIN..=KEY_BYTES_MAX).contains(&new.id.len())
                && new.id.bytes().all(|c| c.is_ascii_alphanumeric()),
            "that cannot be an access key; use 16 to 128 ASCII letters and digits",
        )?;
        check_secret(&new.secret)?;
        add(&mut self.s3_keys, new.clone(), "S3 key")
    }

    /// Puts `key` in the place of the one that was declared before.
    pub fn declare_s3_key(&mut self, key: Option<&Credential>) -> Result<(), AccountError> {
        let is_new =
            |old: &Credential| key.is_some_and(|key| (&key.id, &key.secret) == (&old.id, &old.secret));
        self.s3_keys.retain(|old| old.id != self.declared_key || is_new(old));
        self.declared_key = key.map(|key| key.id.clone()).unwrap_or_default();
        key.map_or(Ok(()), |key| self.add_s3_key(key))
    }

    /// What differs from `before`, for the audit log. It holds no secret.
    pub fn describe(&self, before: &Self) -> Result<String, AccountError> {
        let (old, new) = (User::try_from(before.user.clone())?, User::try_from(self.user.clone())?);
        let allowed = if new.allowed.is_empty() { "anywhere".into() } else { self.user.allowed.join(", ") };
        let facts = [
            (old.display_name != new.display_name, format!("display name {:?}", new.display_name)),
            (old.role != new.role, format!("role {}", new.role)),
            (old.permissions != new.permissions, format!("permissions {}", new.permissions)),
            (old.allowed != new.allowed, format!("allowed from {allowed}")),
            (
                old.quota != new.quota,
                new.quota.map_or("no quota".into(), |bytes| format!("quota {bytes} bytes")),
            ),
            (old.disabled != new.disabled, if new.disabled { "disabled" } else { "enabled" }.into()),
            (before.password_hash != self.password_hash, "new password".into()),
        ];
        let mut facts: Vec<_> =
            facts.into_iter().filter_map(|(differs, fact)| differs.then_some(fact)).collect();
        for (kind, old, new) in [
            ("app password", &before.app_passwords, &self.app_passwords),
            ("S3 key", &before.s3_keys, &self.s3_keys),
        ] {
            facts.extend(
                old.iter().filter(|it| !new.contains(it)).map(|it| format!("revoked {kind} {}", it.id)),
            );
            facts.extend(
                new.iter().filter(|it| !old.contains(it)).map(|it| format!("added {kind} {}", it.id)),
            );
        }
        Ok(facts.join("; "))
    }
}

pub fn check_password(password: &str) -> Result<(), AccountError> {
    require(
        password.chars().count() >= PASSWORD_CHARACTERS_MIN,
        "the password is too short; use at least 8 characters",
    )?;
    require(password.len() <= PASSWORD_BYTES_MAX, "the password is too long; use at most 1024 bytes")?;
    require(
        !password.contains(char::is_control),
        "the password has a control character; use one line of text",
    )
}

pub fn revoke(all: &mut Vec<Credential>, id: &str, kind: &str) -> Result<(), AccountError> {
    let index = all.iter().position(|it| it.id == id).ok_or_else(|| AccountError::NotFound {
        message: format!("this user has no {kind} \"{id:.128}\"; list them to see their ids"),
    })?;
    all.remove(index);
    Ok(())
}

pub fn require(holds: bool, message: &str) -> Result<(), AccountError> {
    if holds { Ok(()) } else { Err(AccountError::Invalid { message: message.into() }) }
}

fn add(all: &mut Vec<Credential>, new: Credential, kind: &str) -> Result<(), AccountError> {
    check_text(&new.label, "a label")?;
    match all.iter().find(|it| it.id == new.id) {
        Some(old) if old.secret == new.secret => {}
        Some(_) => {
            let message = format!("{kind} {} exists with another secret; revoke it first", new.id);
            return Err(AccountError::Exists { message });
        }
        None if all.len() >= CREDENTIALS_MAX => {
            let message = format!("a user has at most {CREDENTIALS_MAX} {kind}s; revoke one first");
            return Err(AccountError::Conflict { message });
        }
        None => all.push(Credential { created: now(), ..new }),
    }
    Ok(())
}

fn check_secret(secret: &str) -> Result<(), AccountError> {
    require(
        (KEY_BYTES_MIN..=KEY_BYTES_MAX).contains(&secret.len())
            && secret.bytes().all(|c| c.is_ascii_graphic()),
        "that cannot be a secret key; use 16 to 128 printable ASCII characters, without spaces",
    )
}

fn check_text(text: &str, what: &str) -> Result<(), AccountError> {
    require(
        text.len() <= TEXT_BYTES_MAX && !text.contains(char::is_control),
        &format!("that cannot be {what}; use one line of at most {TEXT_BYTES_MAX} bytes"),
    )
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;

    fn key(id: char, secret: char) -> Credential {
        let long = |c: char| c.to_string().repeat(KEY_BYTES_MAX);
        Credential { id: long(id), secret: long(secret), ..Credential::default() }
    }

    #[test]
    fn a_name_is_safe_in_a_key_a_path_and_basic_authentication() {
        for good in ["a", "7", "Team-1.b_c@example.com", &"a".repeat(64)] {
            assert!(Account::new(1, good, "").is_ok(), "{good}");
        }
        for bad in ["", ".", "..", "-a", "a/b", "a:b", "a b", "é", "<b>", "a\n", &"a".repeat(65)] {
            assert!(Account::new(1, bad, "").is_err(), "{bad}");
        }
    }

    #[test]
    fn only_a_new_password_and_being_disabled_end_sessions() {
        let mut account = Account::new(1, "a", "").unwrap();
        let disabled = |disabled| auth::Settings { disabled: Some(disabled), ..auth::Settings::default() };
        let steps = [
            (disabled(false), Some("one"), 1),
            (disabled(false), Some("one"), 1),
            (disabled(true), None, 2),
            (disabled(true), None, 2),
            (disabled(false), None, 2),
            (disabled(false), Some("two"), 3),
        ];
        for (settings, hash, epoch) in steps {
            account.apply(&settings, hash).unwrap();
            assert_eq!(account.epoch, epoch);
        }
    }

    #[test]
    fn a_declared_key_replaces_only_the_one_declared_before() {
        let mut account = Account::new(1, "a", "owner").unwrap();
        let initials = |account: &Account| {
            account.s3_keys.iter().map(|it| format!("{:.1}{:.1}", it.id, it.secret)).collect::<Vec<_>>()
        };
        account.add_s3_key(&key('A', 'a')).unwrap();
        account.declare_s3_key(Some(&key('B', 'b'))).unwrap();
        let before = account.clone();
        account.declare_s3_key(Some(&key('B', 'b'))).unwrap();
        assert_eq!(account, before);
        account.declare_s3_key(Some(&key('B', 'c'))).unwrap();
        assert_eq!(initials(&account), ["Aa", "Bc"]);
        assert!(!account.describe(&before).unwrap().contains("ccc"));
        account.declare_s3_key(Some(&key('D', 'd'))).unwrap();
        assert_eq!(initials(&account), ["Aa", "Dd"]);
    }

    #[test]
    fn the_fullest_account_fits_a_record() {
        let mut account = Account::new(1, "a", &"o".repeat(OWNER_BYTES_MAX)).unwrap();
        for (index, id) in ('A'..='Z').chain('a'..='z').enumerate() {
            let new = Credential { label: "l".repeat(TEXT_BYTES_MAX), ..key(id, 's') };
            assert_eq!(account.add_s3_key(&new).is_ok(), index < CREDENTIALS_MAX);
            assert_eq!(account.add_app_password(&new).is_ok(), index < CREDENTIALS_MAX);
        }
        assert!(account.encoded_len() < 48 << 10);
    }
}
