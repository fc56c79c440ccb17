//! GraphML: XML with an element for each node and edge, and their attributes in `data` elements.

use std::collections::HashMap;

use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::drawing::{Drawing, is_weight, weight};
use crate::error::printable;

fn attribute(element: &BytesStart<'_>, name: &str) -> Result<String, String> {
    let found = element.try_get_attribute(name).ok().flatten();
    let value = found.and_then(|found| found.normalized_value(XmlVersion::Implicit1_0).ok());
    value.map(String::from).ok_or_else(|| format!("an element lacks its {name}"))
}

pub fn parse(text: &str, drawing: &mut Drawing) -> Result<(), String> {
    let mut reader = Reader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    let failed = |cause: quick_xml::Error| printable(&cause.to_string());
    // The names of the keys, and the node in hand, which is none within an edge.
    let (mut keys, mut node, mut depth) = (HashMap::new(), None, 0usize);
    loop {
        let element = match reader.read_event().map_err(failed)? {
            Event::Start(element) => element,
            Event::End(_) => {
                depth = depth.saturating_sub(1);
                continue;
            }
            Event::Eof if depth > 0 => return Err("it ends too soon".into()),
            Event::Eof => return Ok(()),
            _ => continue,
        };
        depth += 1;
        match element.local_name().as_ref() {
            "key" => {
                drop(keys.insert(attribute(&element, "id")?, attribute(&element, "attr.name").unwrap_or_default()))
            }
            "node" => node = Some(drawing.node(&attribute(&element, "id")?)),
            "edge" => {
                let ends =
                    [drawing.node(&attribute(&element, "source")?), drawing.node(&attribute(&element, "target")?)];
                drawing.edges.push((ends, 1.0));
                node = None;
            }
            "hyperedge" => return Err("it has hyperedges".into()),
            "data" => {
                let key = attribute(&element, "key")?;
                let name = keys.get(&key).filter(|name| !name.is_empty()).unwrap_or(&key);
                let span = reader.read_to_end(element.name()).map_err(failed)?;
                let value = text.get(span.start as usize..span.end as usize).unwrap_or_default().trim();
                let value = match value.strip_prefix("<![CDATA[").and_then(|rest| rest.strip_suffix("]]>")) {
                    Some(value) => value.into(),
                    None => quick_xml::escape::unescape(value).unwrap_or(value.into()),
                };
                depth -= 1;
                match (node, drawing.edges.last_mut()) {
                    (Some(node), _) => drawing.describe(node, name, &value),
                    (None, Some(edge)) if is_weight(name) => edge.1 = edge.1.min(weight(&value)?),
                    _ => {}
                }
            }
            _ => {}
        }
    }
}
