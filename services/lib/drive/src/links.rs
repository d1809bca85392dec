//! Links, which show one file or folder to anyone who has them.
//!
//! Invariant: a link that is unknown, has expired or has been revoked gives the same answer.

use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::hmac;
use cuttle_accounts::{Permission, UserId};
use data_encoding::{BASE64URL_NOPAD, HEXLOWER};

use crate::entry::{from_seconds, seconds};
use crate::marks::LinkRecord;
use crate::space::Access;
use crate::{Drive, DriveError, DrivePath, Space, tree};

const PASS_TIME: Duration = Duration::from_secs(12 * 3600);
const GONE: DriveError = DriveError::Gone { what: "link" };

#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Link {
    /// Letters, digits, `-` and `_`. It holds 128 random bits.
    pub token: String,
    pub path: DrivePath,
    pub created: SystemTime,
    pub expires: Option<SystemTime>,
    pub has_password: bool,
}

#[derive(Clone, Default)]
#[non_exhaustive]
pub struct NewLink {
    pub expires: Option<SystemTime>,
    pub password: Option<String>,
}

impl Space {
    /// Anyone with its token may list and download the file or folder, until that is deleted.
    pub async fn create_link(&self, path: &DrivePath, new: NewLink) -> Result<Link, DriveError> {
        self.need_owner()?;
        self.need(Permission::Share)?;
        let now = SystemTime::now();
        if path.is_root() {
            return Err(DriveError::Invalid { rule: "a link shows a file or folder, not the whole drive" });
        } else if new.expires.is_some_and(|expires| expires <= now) {
            return Err(DriveError::Invalid { rule: "a link must expire in the future" });
        }
        let password = match new.password.filter(|password| !password.is_empty()) {
            Some(password) => Some(self.drive.0.accounts.hash_secret(&password).await?),
            None => None,
        };
        let token = [&self.owner.id.0.to_le_bytes()[..], &rand::random::<[u8; 16]>()].concat();
        let record = LinkRecord {
            token: BASE64URL_NOPAD.encode(&token),
            path: path.clone(),
            created: seconds(now),
            expires: new.expires.map(seconds),
            password,
            key: HEXLOWER.encode(&rand::random::<[u8; 32]>()),
        };
        self.mark(path.clone(), move |marks, _| {
            marks.links.retain(LinkRecord::is_valid);
            marks.links.push(record.clone());
            Ok(record.shown())
        })
        .await
    }

    /// The owner's links that have not expired, the oldest first.
    pub async fn links(&self) -> Result<Vec<Link>, DriveError> {
        self.need_owner()?;
        let links = self.drive.marks(&self.home).await?.links;
        Ok(links.iter().filter(|link| link.is_valid()).map(LinkRecord::shown).collect())
    }

    pub async fn revoke_link(&self, token: &str) -> Result<(), DriveError> {
        let token = token.to_owned();
        self.mark(DrivePath::ROOT, move |marks, _| {
            marks.links.remove(marks.links.iter().position(|link| link.token == token).ok_or(GONE)?);
            Ok(())
        })
        .await
    }
}

impl Drive {
    /// What a link shows, to be read only. If that is a file, it is the space's root. A link with a password
    /// needs a pass from [`Self::unlock_link`].
    pub async fn link(&self, token: &str, pass: Option<&str>) -> Result<(Space, Link), DriveError> {
        let (owners, record) = self.find_link(token).await?;
        if record.password.is_some() && !pass.is_some_and(|pass| record.accepts(pass)) {
            return Err(DriveError::NeedsPassword);
        }
        let root = tree::resolve(owners.files(), owners.root, &record.path).await?.ok_or(GONE)?.inode;
        // It may have been moved away since, and something else have taken its path.
        if self.find_link(token).await?.1.path != record.path {
            return Err(DriveError::Unavailable { cause: "it is being moved".into() });
        }
        let link = Link { path: DrivePath::ROOT, ..record.shown() };
        Ok((Space { access: Access::Link, base: record.path, root, ..owners }, link))
    }

    /// Checks a link's password, and returns a pass that every gateway takes for 12 hours. It is fit for a
    /// cookie. Wrong guesses are rate-limited.
    pub async fn unlock_link(&self, token: &str, password: &str, from: IpAddr) -> Result<String, DriveError> {
        let (_, record) = self.find_link(token).await?;
        if let Some(hash) = &record.password
            && !self.0.accounts.verify_secret(hash, password, from).await?
        {
            return Err(DriveError::WrongPassword);
        }
        Ok(record.pass(seconds(SystemTime::now() + PASS_TIME)))
    }

    async fn find_link(&self, token: &str) -> Result<(Space, LinkRecord), DriveError> {
        let decoded = BASE64URL_NOPAD.decode(token.as_bytes()).ok().filter(|bytes| bytes.len() == 24);
        let owner = UserId(u64::from_le_bytes(*decoded.ok_or(GONE)?.first_chunk().ok_or(GONE)?));
        let home = self.existing_home(owner).await?.ok_or(GONE)?;
        let is_it =
            |link: &LinkRecord| verify_slices_are_equal(link.token.as_bytes(), token.as_bytes()).is_ok();
        let record = self.marks(&home).await?.links.into_iter().find(is_it);
        let record = record.filter(LinkRecord::is_valid).ok_or(GONE)?;
        let owner = self.0.accounts.user(owner).await?;
        let owner = owner.filter(|owner| !owner.disabled && owner.may(Permission::Share)).ok_or(GONE)?;
        Ok((Space::own(self.clone(), home, owner), record))
    }
}

impl LinkRecord {
    fn is_valid(&self) -> bool {
        self.expires.is_none_or(|expires| seconds(SystemTime::now()) < expires)
    }

    fn shown(&self) -> Link {
        Link {
            token: self.token.clone(),
            path: self.path.clone(),
            created: from_seconds(self.created),
            expires: self.expires.map(from_seconds),
            has_password: self.password.is_some(),
        }
    }

    fn pass(&self, until: u64) -> String {
        let signature =
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, self.key.as_bytes()), &until.to_le_bytes());
        format!("{until}.{}", HEXLOWER.encode(signature.as_ref()))
    }

    fn accepts(&self, pass: &str) -> bool {
        let until = pass.split_once('.').and_then(|(until, _)| until.parse().ok());
        until.filter(|&until| seconds(SystemTime::now()) < until).is_some_and(|until| {
            verify_slices_are_equal(self.pass(until).as_bytes(), pass.as_bytes()).is_ok()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pass_is_for_one_link_and_for_a_time() {
        let link = |key: &str| LinkRecord {
            token: String::new(),
            path: DrivePath::ROOT,
            created: 0,
            expires: None,
            password: None,
            key: key.into(),
        };
        let (now, a) = (seconds(SystemTime::now()), link("a"));
        assert!(a.accepts(&a.pass(now + 600)));
        assert!(!link("b").accepts(&a.pass(now + 600)));
        assert!(!a.accepts(&a.pass(now - 1)));
        assert!(!a.accepts(&a.pass(now - 1).replace(&(now - 1).to_string(), &(now + 600).to_string())));
        assert!(!a.accepts(""));
    }
}
