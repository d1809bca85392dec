//! The `If` header of RFC 4918, section 10.4. It holds if all the tests of any one list do.

use cuttle_drive::DrivePath;

use crate::guard::locate;
use crate::refusal::Refusal;

/// Over all lists. Each may cost a lookup.
const TESTS_MAX: usize = 256;

#[derive(Debug, Default, Eq, PartialEq)]
pub struct Conditions(pub Vec<List>);

#[derive(Debug, Eq, PartialEq)]
pub struct List {
    pub about: About,
    /// Each with the outcome that it must have.
    pub tests: Vec<(Test, bool)>,
}

#[derive(Clone, Debug, Eq, PartialEq)]
pub enum About {
    Request,
    Path(DrivePath),
    /// Something outside the drive, which has no lock and no entity tag.
    Nothing,
}

#[derive(Debug, Eq, PartialEq)]
pub enum Test {
    Token(String),
    /// Without its quotes.
    EntityTag(String),
}

impl Conditions {
    pub fn parse(text: &str) -> Result<Self, Refusal> {
        parse(text)
            .ok_or_else(|| Refusal::bad("the If header is malformed, or has over 256 tests; see RFC 4918"))
    }

    pub fn has_entity_tag(&self) -> bool {
        self.tests().any(|test| matches!(test, Test::EntityTag(_)))
    }

    /// Naming a token submits it, whatever the outcome of its list.
    pub fn tokens(&self) -> impl Iterator<Item = &str> {
        self.tests()
            .filter_map(|test| if let Test::Token(token) = test { Some(token.as_str()) } else { None })
    }

    fn tests(&self) -> impl Iterator<Item = &Test> {
        self.0.iter().flat_map(|list| &list.tests).map(|(test, _)| test)
    }
}

fn parse(mut rest: &str) -> Option<Conditions> {
    let (mut lists, mut about, mut count) = (Vec::new(), About::Request, 0);
    while lists.is_empty() || !rest.trim().is_empty() {
        if skip(&mut rest, "<") {
            about = locate(until(&mut rest, ">")?.as_bytes()).ok()?.map_or(About::Nothing, About::Path);
        }
        skip(&mut rest, "(").then_some(())?;
        let mut tests = Vec::new();
        while tests.is_empty() || !skip(&mut rest, ")") {
            let expected = !skip(&mut rest, "Not");
            let test = if skip(&mut rest, "<") {
                Test::Token(until(&mut rest, ">")?.into())
            } else {
                skip(&mut rest, "[").then_some(())?;
                let tag = until(&mut rest, "]")?.trim();
                Test::EntityTag(tag.trim_start_matches("W/").trim_matches('"').into())
            };
            tests.push((test, expected));
            count += 1;
            (count <= TESTS_MAX).then_some(())?;
        }
        lists.push(List { about: about.clone(), tests });
    }
    Some(Conditions(lists))
}

fn skip(rest: &mut &str, word: &str) -> bool {
    let found =
        rest.trim_start().split_at_checked(word.len()).filter(|(start, _)| start.eq_ignore_ascii_case(word));
    found.inspect(|(_, after)| *rest = after).is_some()
}

fn until<'a>(rest: &mut &'a str, end: &str) -> Option<&'a str> {
    let inside;
    (inside, *rest) = rest.split_once(end)?;
    Some(inside)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_tag_covers_the_lists_that_follow_it() {
        let conditions =
            parse(r#"<http://h/dav/a> (<urn:1> ["e"]) (not<DAV:no-lock>) </else> ([W/"f"])"#).unwrap();
        let (a, token) = (About::Path("/a".parse().unwrap()), |text: &str| Test::Token(text.into()));
        let expected = vec![
            List {
                about: a.clone(),
                tests: vec![(token("urn:1"), true), (Test::EntityTag("e".into()), true)],
            },
            List { about: a, tests: vec![(token("DAV:no-lock"), false)] },
            List { about: About::Nothing, tests: vec![(Test::EntityTag("f".into()), true)] },
        ];
        assert_eq!(conditions.0, expected);
        assert_eq!(conditions.tokens().collect::<Vec<_>>(), ["urn:1", "DAV:no-lock"]);
    }

    #[test]
    fn a_malformed_header_is_never_taken_for_no_condition() {
        for bad in
            ["", "()", "(<a", "(<a>", "([\"a)", "</dav/a>", "(Not)", "(a)", "(<a>) x", &"(<a>)".repeat(257)]
        {
            assert_eq!(parse(bad), None, "{bad}");
        }
    }

    proptest! {
        #[test]
        fn whatever_parses_has_a_test_in_each_list(text in r#"([()<>\[\]" é/]|Not|dav){0,16}"#) {
            prop_assert!(parse(&text).is_none_or(|it| it.0.iter().all(|list| !list.tests.is_empty())));
        }
    }
}
