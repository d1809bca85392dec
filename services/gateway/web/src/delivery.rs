//! The headers that a user's file is sent with.
//!
//! Invariant: no uploaded byte runs as this origin. A file is an opaque attachment unless it is asked for
//! inline, and then only pictures, sound, video and PDF keep their type; the rest is plain text. All but PDF
//! is sandboxed as well. Browsers refuse to show a sandboxed PDF, and give its viewer an origin of its own.

use http::header::{CONTENT_DISPOSITION, CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue};
use mime_guess::mime;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

const SANDBOX: &str = "sandbox; default-src 'none'; img-src data:; media-src 'self'; \
                       style-src 'unsafe-inline'; frame-ancestors 'none'";
const PDF_POLICY: &str =
    "default-src 'none'; object-src 'self'; style-src 'unsafe-inline'; frame-ancestors 'self'";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');

pub fn headers(name: &str, inline: bool) -> HeaderMap {
    let content_type = if inline { shown_as(name) } else { "application/octet-stream" };
    let policy = if content_type == "application/pdf" { PDF_POLICY } else { SANDBOX };
    let plain: String = name.chars().map(|c| if is_plain(c) { c } else { '_' }).collect();
    let (mode, exact) = (if inline { "inline" } else { "attachment" }, utf8_percent_encode(name, ESCAPED));
    let disposition = format!("{mode}; filename=\"{plain}\"; filename*=UTF-8''{exact}");
    HeaderMap::from_iter([
        (CONTENT_TYPE, HeaderValue::from_static(content_type)),
        (CONTENT_SECURITY_POLICY, HeaderValue::from_static(policy)),
        (CONTENT_DISPOSITION, disposition.try_into().expect("only printable ASCII is left")),
    ])
}

fn is_plain(c: char) -> bool {
    c.is_ascii_alphanumeric() || " .-_()+,".contains(c)
}

fn shown_as(name: &str) -> &'static str {
    let guess = mime_guess::from_path(name);
    match (guess.first(), guess.first_raw()) {
        (_, Some(known @ ("application/pdf" | "image/svg+xml"))) => known,
        // Any other `+xml` is a document, which could hold a script.
        (Some(parsed), Some(media))
            if [mime::IMAGE, mime::AUDIO, mime::VIDEO].contains(&parsed.type_())
                && parsed.suffix().is_none() =>
        {
            media
        }
        _ => "text/plain; charset=utf-8",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_is_sent_as_a_page_or_a_script() {
        let text = "text/plain; charset=utf-8";
        let cases = [
            ("a.html", text, true),
            ("a.xhtml", text, true),
            ("a.js", text, true),
            ("a.css", text, true),
            ("a", text, true),
            ("a.svg", "image/svg+xml", true),
            ("a.PNG", "image/png", true),
            ("a.pdf", "application/pdf", false),
        ];
        for (name, content_type, sandboxed) in cases {
            let shown = headers(name, true);
            assert_eq!(shown[CONTENT_TYPE], content_type, "{name}");
            assert_eq!(shown[CONTENT_SECURITY_POLICY] == SANDBOX, sandboxed, "{name}");
            assert_eq!(headers(name, false)[CONTENT_TYPE], "application/octet-stream", "{name}");
        }
    }

    #[test]
    fn a_name_cannot_break_out_of_its_header() {
        let expected =
            "attachment; filename=\"a____b__.txt\"; filename*=UTF-8''a%22%3B%0D%0Ab%5C%E4%B8%AD.txt";
        assert_eq!(headers("a\";\r\nb\\中.txt", false)[CONTENT_DISPOSITION], expected);
    }
}
