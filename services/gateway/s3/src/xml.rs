//! XML bodies, read and written with s3s's types.
//!
//! Invariant: text means the same to both ends. s3s drops CDATA, which would turn a key to delete into
//! another, and writes control characters bare, which a client's parser changes or refuses.

use std::borrow::Cow;
use std::io::Write;

use cuttle_edge::Body;
use http::Response;
use http::header::{CONTENT_TYPE, HeaderValue};
use s3s::xml::{DeError, Deserialize, Deserializer, SerResult, Serialize, Serializer};
use s3s::{S3Error, S3Result, s3_error};

pub const DECLARATION: &[u8] = b"<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";
pub const NAMESPACE: &str = "http://s3.amazonaws.com/doc/2006-03-01/";

pub fn parse<T: for<'xml> Deserialize<'xml>>(body: &[u8]) -> S3Result<T> {
    parse_or(body, malformed)
}

fn parse_or<T: for<'xml> Deserialize<'xml>>(body: &[u8], refuse: impl Fn(DeError) -> S3Error) -> S3Result<T> {
    let text = str::from_utf8(body).map_err(|_| malformed("it is not UTF-8"))?;
    if text.contains("<![CDATA[") || text.contains("<!DOCTYPE") {
        return Err(malformed("CDATA and DOCTYPE are not taken"));
    }
    let text = expand_references(text);
    let mut reader = Deserializer::new(text.as_bytes());
    T::deserialize(&mut reader).and_then(|value| reader.expect_eof().map(|()| value)).map_err(refuse)
}

/// Like [`parse`], but refuses the elements that s3s does not know and would pass over.
pub fn parse_setting<T: for<'xml> Deserialize<'xml> + Serialize>(body: &[u8]) -> S3Result<T> {
    let elements =
        |xml: &[u8]| xml.windows(2).filter(|two| two[0] == b'<' && !b"/?!".contains(&two[1])).count();
    let unknown = || s3_error!(NotImplemented, "The XML has an element that is not supported. Leave it out.");
    let value: T = parse_or(body, |error| match error {
        DeError::UnexpectedTagName if elements(body) > 1 => unknown(),
        error => malformed(error),
    })?;
    if elements(body) > elements(&encode(|writer| value.serialize(writer))?) {
        return Err(unknown());
    }
    Ok(value)
}

pub fn malformed(reason: impl std::fmt::Display) -> S3Error {
    s3_error!(MalformedXML, "The XML does not fit this operation: {reason}.")
}

/// s3s refuses references to control characters and to most beyond U+FFFF, though keys may have both.
fn expand_references(text: &str) -> Cow<'_, str> {
    let Some((start, rest)) = text.split_once("&#") else { return text.into() };
    let mut expanded = start.to_owned();
    for piece in rest.split("&#") {
        let reference = piece.split_once(';').and_then(|(number, after)| {
            let number =
                number.strip_prefix('x').map_or_else(|| number.parse(), |hex| u32::from_str_radix(hex, 16));
            Some((char::from_u32(number.ok()?).filter(|found| !(' '..='~').contains(found))?, after))
        });
        match reference {
            Some((character, after)) => expanded.extend([character.encode_utf8(&mut [0; 4]), after]),
            None => expanded.extend(["&#", piece]),
        }
    }
    expanded.into()
}

pub fn respond(value: &impl Serialize) -> S3Result<Response<Body>> {
    respond_with(|writer| value.serialize(writer))
}

pub fn respond_with(
    write: impl FnOnce(&mut Serializer<&mut Vec<u8>>) -> SerResult,
) -> S3Result<Response<Body>> {
    let mut text = DECLARATION.to_vec();
    text.extend(encode(write)?);
    let mut response = Response::new(Body::from(text));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/xml"));
    Ok(response)
}

pub fn encode(write: impl FnOnce(&mut Serializer<&mut Vec<u8>>) -> SerResult) -> S3Result<Vec<u8>> {
    let mut text = Vec::new();
    write(&mut Serializer::new(&mut text)).map_err(S3Error::internal_error)?;
    if text.iter().all(|&byte| byte >= b' ') {
        return Ok(text);
    }
    let mut escaped = Vec::with_capacity(text.len() + 64);
    for byte in text {
        match byte {
            ..b' ' => write!(escaped, "&#x{byte:x};").map_err(S3Error::internal_error)?,
            _ => escaped.push(byte),
        }
    }
    Ok(escaped)
}

#[cfg(test)]
mod tests {
    use s3s::dto::Delete;

    use super::*;
    use crate::errors::code;

    fn key(xml: &str) -> S3Result<String> {
        let mut delete: Delete =
            parse(format!("<Delete><Object><Key>{xml}</Key></Object></Delete>").as_bytes())?;
        Ok(delete.objects.remove(0).key)
    }

    #[test]
    fn a_key_is_read_exactly_or_not_at_all() {
        assert_eq!(key(" a&amp;&#60;&#x1F419;&#13;&#1;&#38;#9; ").unwrap(), " a&<🐙\r\u{1}&#9; ");
        for xml in ["a<![CDATA[b]]>", "&entity;", "&#xD800;", "&#", "<a>"] {
            assert_eq!(code(key(xml)), "MalformedXML", "{xml}");
        }
    }

    #[test]
    fn a_carriage_return_is_written_as_a_reference() {
        assert_eq!(encode(|writer| writer.content("Key", "a\r<")).unwrap(), b"<Key>a&#xd;&lt;</Key>");
    }
}
