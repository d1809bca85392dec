//! A user, and what one may do.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::AccountError;

/// Never reused, so a later user of the same name inherits nothing. Never 0.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
pub struct UserId(pub u64);

/// Written `admin`, `user` and `read-only`.
#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, Hash, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum UserRole {
    /// Also manages accounts. It opens nobody else's files.
    Admin,
    #[default]
    User,
    /// At most lists and downloads.
    ReadOnly,
}

/// Written in lower case.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Permission {
    List,
    Download,
    Upload,
    Delete,
    Move,
    Mkdir,
    Share,
}

/// A set of [`Permission`]s. Collect one from an iterator.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Permissions(pub(crate) u32);

#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct User {
    pub id: UserId,
    /// ASCII letters, digits and `._-@`. Unique, whatever the case.
    pub name: String,
    /// Any text, or empty.
    pub display_name: String,
    pub role: UserRole,
    /// As set. Ask [`Self::may`], which also knows the role.
    pub permissions: Permissions,
    /// None allows every address.
    pub allowed: Vec<IpNet>,
    /// Bytes, over the drive and the buckets together.
    pub quota: Option<u64>,
    pub disabled: bool,
    /// What [declared](crate::Accounts::declare_user) the account.
    pub owner: Option<String>,
    /// Seconds since 1970.
    pub created: u64,
}

impl User {
    /// An ordinary user with no limits. This makes no account.
    pub fn new(id: UserId, name: impl Into<String>) -> Self {
        Self {
            id,
            name: name.into(),
            display_name: String::new(),
            role: UserRole::User,
            permissions: Permissions::ALL,
            allowed: Vec::new(),
            quota: None,
            disabled: false,
            owner: None,
            created: 0,
        }
    }

    pub fn may(&self, permission: Permission) -> bool {
        let reads = matches!(permission, Permission::List | Permission::Download);
        !self.disabled && self.permissions.contains(permission) && (reads || self.role != UserRole::ReadOnly)
    }

    /// Refuses a disabled account, and an address outside its ranges. Every check of a credential does this.
    pub fn admit(&self, from: IpAddr) -> Result<(), AccountError> {
        let address = from.to_canonical();
        if self.disabled {
            Err(AccountError::Disabled)
        } else if self.allowed.is_empty() || self.allowed.iter().any(|range| range.contains(&address)) {
            Ok(())
        } else {
            Err(AccountError::AddressDenied { address })
        }
    }
}

/// Reads a range such as `10.0.0.0/8`, or one address.
pub fn parse_range(text: &str) -> Result<IpNet, AccountError> {
    let one = |_| text.parse::<IpAddr>().map(|address| address.to_canonical().into());
    text.parse::<IpNet>().or_else(one).map(|range| range.trunc()).map_err(|_| AccountError::Invalid {
        message: format!("{text:.64} is not an address range; write one such as 10.0.0.0/8"),
    })
}

impl UserRole {
    pub const ALL: &[Self] = &[Self::Admin, Self::User, Self::ReadOnly];

    pub fn name(self) -> &'static str {
        ["admin", "user", "read-only"][self as usize]
    }
}

impl Permission {
    pub const ALL: &[Self] =
        &[Self::List, Self::Download, Self::Upload, Self::Delete, Self::Move, Self::Mkdir, Self::Share];

    pub fn name(self) -> &'static str {
        ["list", "download", "upload", "delete", "move", "mkdir", "share"][self as usize]
    }
}

impl Permissions {
    pub const ALL: Self = Self((1 << Permission::ALL.len()) - 1);

    pub fn contains(self, permission: Permission) -> bool {
        self.0 & 1 << permission as u32 != 0
    }

    pub fn iter(self) -> impl Iterator<Item = Permission> {
        Permission::ALL.iter().copied().filter(move |&permission| self.contains(permission))
    }
}

impl FromIterator<Permission> for Permissions {
    fn from_iter<I: IntoIterator<Item = Permission>>(permissions: I) -> Self {
        Self(permissions.into_iter().fold(0, |bits, permission| bits | 1 << permission as u32))
    }
}

impl fmt::Display for UserId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for UserId {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(Self)
    }
}

impl fmt::Display for UserRole {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for UserRole {
    type Err = AccountError;

    fn from_str(text: &str) -> Result<Self, AccountError> {
        Self::ALL.iter().copied().find(|role| role.name() == text).ok_or_else(|| AccountError::Invalid {
            message: format!("{text:.64} is not a role; use admin, user or read-only"),
        })
    }
}

impl fmt::Display for Permission {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Permission {
    type Err = AccountError;

    fn from_str(text: &str) -> Result<Self, AccountError> {
        Self::ALL.iter().copied().find(|it| it.name() == text).ok_or_else(|| AccountError::Invalid {
            message: format!("{text:.64} is not a permission; choose from {}", Permissions::ALL),
        })
    }
}

impl fmt::Display for Permissions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.iter().map(Permission::name).collect();
        if names.is_empty() { f.pad("none") } else { f.pad(&names.join(", ")) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_role_and_the_permissions_must_both_allow_an_operation() {
        use Permission::{Download, List, Upload};
        let may =
            |user: &User| Permission::ALL.iter().copied().filter(|&it| user.may(it)).collect::<Vec<_>>();
        let mut user = User::new(UserId(1), "a");
        assert_eq!(may(&user), Permission::ALL);
        user.role = UserRole::ReadOnly;
        assert_eq!(may(&user), [List, Download]);
        user.permissions = [List, Upload].into_iter().collect();
        assert_eq!(may(&user), [List]);
        user.role = UserRole::Admin;
        assert_eq!(may(&user), [List, Upload]);
        user.disabled = true;
        assert_eq!(may(&user), []);
    }

    #[test]
    fn ranges_admit_an_address_in_either_of_its_forms() {
        let mut user = User::new(UserId(1), "a");
        user.allowed = ["10.1.2.3/16", "192.0.2.7", "fd00::/8"].map(|it| parse_range(it).unwrap()).into();
        let cases = [
            ("10.1.200.1", true),
            ("::ffff:10.1.0.1", true),
            ("10.2.0.1", false),
            ("192.0.2.7", true),
            ("192.0.2.8", false),
            ("fd12::1", true),
            ("::1", false),
        ];
        for (address, expected) in cases {
            assert_eq!(user.admit(address.parse().unwrap()).is_ok(), expected, "{address}");
        }
        assert!(parse_range("10.0.0.0/33").is_err());
    }
}
