//! The XML of requests, read within limits, and written back so that it means the same anywhere.

use std::fmt::Write;

use cuttle_edge::Body;
use futures::TryStreamExt;
use http::StatusCode;
use xml::attribute::OwnedAttribute;
use xml::escape::{escape_str_attribute, escape_str_pcdata};
use xml::reader::{EventReader, XmlEvent};

use crate::refusal::Refusal;

pub const DAV: &str = "DAV:";
pub const MICROSOFT: &str = "urn:schemas-microsoft-com:";
pub const BYTES_MAX: usize = 64 << 10;
const ELEMENTS_MAX: usize = 1024;
const DEPTH_MAX: usize = 32;
/// Every element and attribute gets its own copy.
const NAMESPACE_BYTES_MAX: usize = 256;

#[derive(Clone, Debug, Eq, PartialEq, serde::Deserialize, serde::Serialize)]
pub struct Name {
    pub namespace: String,
    pub local: String,
}

#[derive(Debug)]
pub struct Element {
    pub name: Name,
    attributes: Vec<OwnedAttribute>,
    content: Vec<Content>,
}

#[derive(Debug)]
enum Content {
    Element(Element),
    Text(String),
}

/// Nothing for a body that is empty.
pub async fn read(body: Body, bytes_max: usize, root: &str) -> Result<Option<Element>, Refusal> {
    let (mut chunks, mut bytes) = (body.into_data_stream(), Vec::new());
    while let Some(chunk) =
        chunks.try_next().await.map_err(|_| Refusal::bad("the body broke off; send it again"))?
    {
        if bytes.len() + chunk.len() > bytes_max {
            let message = format!("this body may have at most {bytes_max} bytes; shorten it");
            return Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, message));
        }
        bytes.extend_from_slice(&chunk);
    }
    if bytes.trim_ascii().is_empty() {
        return Ok(None);
    }
    match parse(&bytes)? {
        element if element.name.is_dav(root) => Ok(Some(element)),
        _ => Err(Refusal::bad(format!("the body is not a DAV: {root}; send one"))),
    }
}

fn parse(bytes: &[u8]) -> Result<Element, Refusal> {
    let too_much =
        || Refusal::bad("the XML has too many elements or levels, or too long a namespace; simplify it");
    let (mut open, mut count, mut root) = (Vec::<Element>::new(), 0, None);
    for event in EventReader::new(bytes) {
        match event.map_err(|error| {
            Refusal::bad(format!("the XML is malformed ({:.200}); correct it", error.to_string()))
        })? {
            XmlEvent::Doctype { .. } => return Err(Refusal::bad("the XML has a DOCTYPE; leave it out")),
            XmlEvent::StartElement { name, attributes, namespace } => {
                count += 1;
                let is_long = namespace.iter().any(|(_, uri)| uri.len() > NAMESPACE_BYTES_MAX);
                if count > ELEMENTS_MAX || open.len() == DEPTH_MAX || is_long {
                    return Err(too_much());
                }
                let name = Name { namespace: name.namespace.unwrap_or_default(), local: name.local_name };
                open.push(Element { name, attributes, content: Vec::new() });
            }
            XmlEvent::EndElement { .. } => match (open.pop(), open.last_mut()) {
                (Some(element), Some(parent)) => parent.content.push(Content::Element(element)),
                (element, _) => root = root.or(element),
            },
            // XML 1.1 has control characters, which would make every later listing malformed.
            XmlEvent::StartDocument { version: xml::common::XmlVersion::Version11, .. } => {
                return Err(Refusal::bad("the XML is of version 1.1; use 1.0"));
            }
            XmlEvent::Characters(text) | XmlEvent::CData(text) | XmlEvent::Whitespace(text) => {
                if let Some(parent) = open.last_mut() {
                    parent.content.push(Content::Text(text));
                }
            }
            _ => {}
        }
    }
    root.ok_or_else(|| Refusal::bad("the XML has no element; correct it"))
}

impl Name {
    pub fn new(namespace: &str, local: &str) -> Self {
        Self { namespace: namespace.into(), local: local.into() }
    }

    pub fn is_dav(&self, local: &str) -> bool {
        self.namespace == DAV && self.local == local
    }

    /// An element around `xml`, for a document in which `D` stands for `DAV:`.
    pub fn around(&self, xml: &str) -> String {
        let Self { namespace, local } = self;
        match (namespace.as_str(), xml) {
            (DAV, "") => format!("<D:{local}/>"),
            (DAV, _) => format!("<D:{local}>{xml}</D:{local}>"),
            _ => format!("<{}>{xml}</{}>", self.opening(), self.tag()),
        }
    }

    /// The namespace of `xml:` may never be declared.
    fn tag(&self) -> String {
        let prefix = if self.namespace == xml::namespace::NS_XML_URI { "xml:" } else { "" };
        format!("{prefix}{}", self.local)
    }

    fn opening(&self) -> String {
        match self.namespace.as_str() {
            xml::namespace::NS_XML_URI | xml::namespace::NS_XMLNS_URI => self.tag(),
            namespace => format!(r#"{} xmlns="{}""#, self.local, escape_str_attribute(namespace)),
        }
    }
}

impl Element {
    pub fn children(&self) -> impl Iterator<Item = &Self> {
        self.content.iter().filter_map(|it| if let Content::Element(child) = it { Some(child) } else { None })
    }

    pub fn child(&self, local: &str) -> Option<&Self> {
        self.children().find(|child| child.name.is_dav(local))
    }

    pub fn text(&self) -> String {
        self.content
            .iter()
            .filter_map(|it| if let Content::Text(text) = it { Some(text.as_str()) } else { None })
            .collect()
    }

    /// It declares every namespace that it uses.
    pub fn to_xml(&self) -> String {
        let mut xml = format!("<{}", self.name.opening());
        for (index, OwnedAttribute { name, value }) in self.attributes.iter().enumerate() {
            let (local, value) = (&name.local_name, escape_str_attribute(value));
            let _ = match name.namespace.as_deref() {
                None => write!(xml, r#" {local}="{value}""#),
                Some(xml::namespace::NS_XML_URI) => write!(xml, r#" xml:{local}="{value}""#),
                Some(uri) => {
                    write!(
                        xml,
                        r#" xmlns:a{index}="{}" a{index}:{local}="{value}""#,
                        escape_str_attribute(uri)
                    )
                }
            };
        }
        xml.push('>');
        for content in &self.content {
            match content {
                Content::Element(child) => xml += &child.to_xml(),
                Content::Text(text) => xml += &escape_str_pcdata(text),
            }
        }
        xml + "</" + &self.name.tag() + ">"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_element_keeps_its_meaning_away_from_its_document() {
        let document =
            r#"<r xmlns:p="urn:&quot;p"><p:a xml:lang="fr" p:b="&lt;">😀 <c/><![CDATA[<script>]]></p:a></r>"#;
        let xml = parse(document.as_bytes()).unwrap().children().next().unwrap().to_xml();
        let expected = concat!(
            r#"<a xmlns="urn:&quot;p" xml:lang="fr" xmlns:a1="urn:&quot;p" a1:b="&lt;">"#,
            r#"😀 <c xmlns=""></c>&lt;script&gt;</a>"#
        );
        assert_eq!(xml, expected);
        assert_eq!(parse(xml.as_bytes()).unwrap().to_xml(), xml);
    }

    #[test]
    fn xml_that_is_malformed_or_costly_is_refused() {
        let cases = [
            "<a>".into(),
            "<p:a/>".into(),
            "<a>&#1;</a>".into(),
            r#"<?xml version="1.1"?><a>&#1;</a>"#.into(),
            r#"<!DOCTYPE a [<!ENTITY e "x">]><a>&e;</a>"#.into(),
            "<a>".repeat(33) + &"</a>".repeat(33),
            format!("<a>{}</a>", "<b/>".repeat(1024)),
            format!(r#"<a xmlns="{}"/>"#, "n".repeat(257)),
        ];
        for xml in cases {
            assert!(parse(xml.as_bytes()).is_err(), "{xml:.60}");
        }
    }
}
