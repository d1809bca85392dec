//! Paths that cannot leave the folder in which they start.

use std::fmt;

use cuttle_fs::NAME_BYTES_MAX;
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

const PATH_BYTES_MAX: usize = 4000;
const DEPTH_MAX: usize = 128;

/// Names separated by `/`, none of them `.` or `..`. It shows with a leading `/`.
#[derive(Clone, Debug, Default, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
#[serde(into = "String", try_from = "String")]
pub struct DrivePath(String);

#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum PathError {
    #[error("a name cannot be empty, \".\" or \"..\"; choose another")]
    Dots,
    #[error("a name cannot contain \"/\" or a control character; leave it out")]
    Character,
    #[error("a name may have at most {NAME_BYTES_MAX} bytes; shorten it")]
    LongName,
    #[error("a path may have at most {PATH_BYTES_MAX} bytes and {DEPTH_MAX} names; shorten it")]
    LongPath,
}

impl DrivePath {
    pub const ROOT: Self = Self(String::new());

    /// Leading, trailing and repeated slashes mean nothing.
    pub fn parse(text: &str) -> Result<Self, PathError> {
        if text.len() > 2 * PATH_BYTES_MAX {
            return Err(PathError::LongPath);
        }
        let mut path = Self::ROOT;
        for name in text.split('/').filter(|name| !name.is_empty()) {
            path.push(check_name(name)?);
        }
        path.within_limits()
    }

    pub fn join(&self, name: &str) -> Result<Self, PathError> {
        self.child(check_name(name)?).within_limits()
    }

    pub fn is_root(&self) -> bool {
        self.0.is_empty()
    }

    /// Empty for the root.
    pub fn name(&self) -> &str {
        self.0.rsplit('/').next().unwrap_or_default()
    }

    pub fn parent(&self) -> Option<Self> {
        self.0.rsplit_once('/').map(|(parent, _)| Self(parent.into()))
    }

    pub fn names(&self) -> impl DoubleEndedIterator<Item = &str> + Clone {
        self.0.split('/').filter(|name| !name.is_empty())
    }

    pub fn as_str(&self) -> &str {
        if self.is_root() { "/" } else { &self.0 }
    }

    /// What follows `ancestor`, if this is that or lies below it. Accents match composed or not.
    pub fn below(&self, ancestor: &Self) -> Option<Self> {
        let mut names = self.names();
        let is_same =
            |wanted: &str| names.next().is_some_and(|name| name == wanted || name.nfc().eq(wanted.nfc()));
        ancestor.names().all(is_same).then(|| names.fold(Self::ROOT, |rest, name| rest.child(name)))
    }

    /// Whether both name the same thing.
    pub fn is_same(&self, other: &Self) -> bool {
        self.below(other).is_some_and(|rest| rest.is_root())
    }

    /// `rest`, from here on.
    #[must_use]
    pub fn then(&self, rest: &Self) -> Self {
        Self(format!("{}{}", self.0, rest.0))
    }

    /// For a name that is known to be valid. A move can make a path longer than one that is accepted.
    pub(crate) fn child(&self, name: &str) -> Self {
        Self(format!("{}/{name}", self.0))
    }

    pub(crate) fn within_limits(self) -> Result<Self, PathError> {
        let fits = self.0.len() <= PATH_BYTES_MAX && self.names().count() <= DEPTH_MAX;
        if fits { Ok(self) } else { Err(PathError::LongPath) }
    }

    fn push(&mut self, name: &str) {
        self.0.push('/');
        self.0.push_str(name);
    }
}

/// XML cannot carry control characters or the last two of a plane, so WebDAV could not list them.
pub(crate) fn check_name(name: &str) -> Result<&str, PathError> {
    let is_refused = |letter: char| letter.is_control() || matches!(letter, '/' | '\u{fffe}' | '\u{ffff}');
    match name {
        "" | "." | ".." => Err(PathError::Dots),
        _ if name.len() > NAME_BYTES_MAX => Err(PathError::LongName),
        _ if name.contains(is_refused) => Err(PathError::Character),
        _ => Ok(name),
    }
}

/// `report.pdf` as `report (2).pdf`, cut short if it would not fit.
pub(crate) fn numbered(name: &str, number: u32) -> String {
    let dot = name.rfind('.').filter(|&dot| dot > 0 && name.len() - dot <= 16).unwrap_or(name.len());
    let tail = format!(" ({number}){}", &name[dot..]);
    format!("{}{tail}", &name[..name.floor_char_boundary(dot.min(NAME_BYTES_MAX - tail.len()))])
}

impl fmt::Display for DrivePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl std::str::FromStr for DrivePath {
    type Err = PathError;

    fn from_str(text: &str) -> Result<Self, PathError> {
        Self::parse(text)
    }
}

impl TryFrom<String> for DrivePath {
    type Error = PathError;

    fn try_from(text: String) -> Result<Self, PathError> {
        Self::parse(&text)
    }
}

impl From<DrivePath> for String {
    fn from(path: DrivePath) -> Self {
        path.as_str().into()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn path(text: &str) -> DrivePath {
        text.parse().unwrap()
    }

    #[test]
    fn names_stay_as_given_or_are_refused() {
        for name in ["..a", "a..", "...", "<b>&\"'", "😀", "文件", "e\u{301}", "a\\b", " ", "%2e%2e"] {
            assert_eq!(path(&format!("//x/{name}/")).as_str(), format!("/x/{name}"));
        }
        let refused = [
            ("a/../b".into(), PathError::Dots),
            ("./a".into(), PathError::Dots),
            ("a\0".into(), PathError::Character),
            ("a\r\nb".into(), PathError::Character),
            ("é".repeat(128), PathError::LongName),
            ("a/".repeat(129), PathError::LongPath),
        ];
        for (text, error) in refused {
            assert_eq!(DrivePath::parse(&text), Err(error), "{text:?}");
        }
        assert_eq!(DrivePath::ROOT.join("a/b"), Err(PathError::Character));
    }

    #[test]
    fn below_goes_by_whole_names_and_either_form_of_an_accent() {
        assert_eq!(path("/é/b/c").below(&path("/e\u{301}")), Some(path("/b/c")));
        assert_eq!(path("/ab").below(&path("/a")), None);
        assert_eq!(path("/a").below(&path("/a/b")), None);
        assert_eq!(path("/a").below(&DrivePath::ROOT), Some(path("/a")));
    }

    #[test]
    fn a_number_goes_before_the_extension() {
        assert_eq!(numbered("a.tar", 2), "a (2).tar");
        assert_eq!(numbered(".profile", 3), ".profile (3)");
        assert!(check_name(&numbered(&format!("{}.txt", "é".repeat(125)), 1000)).is_ok());
    }

    proptest! {
        #[test]
        fn no_text_gives_a_path_that_climbs(text in "[./a\\\\]{0,12}") {
            if let Ok(parsed) = DrivePath::parse(&text) {
                prop_assert!(parsed.names().all(|name| name != ".." && name != "."));
                prop_assert_eq!(path(parsed.as_str()), parsed);
            }
        }
    }
}
