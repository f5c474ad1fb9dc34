//! A YAML or JSON file as a tree whose nodes know their lines.

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, UTF_8, WINDOWS_1252};
use saphyr_parser::{Event, Parser, ScalarStyle};
use std::{collections::HashMap, rc::Rc};

const MAX_DEPTH: usize = 32;
/// In one mapping, merged keys included.
const MAX_KEYS: usize = 1024;

/// What is wrong with a schema.
#[derive(Debug)]
pub struct Fault {
    pub line: usize,
    pub cause: String,
}

pub fn fault<T>(line: usize, cause: impl Into<String>) -> Result<T, Fault> {
    let cause = cause.into();
    Err(Fault { line, cause })
}

#[derive(Clone)]
pub struct Node {
    pub line: usize,
    pub value: Rc<Value>,
}

pub enum Value {
    Null,
    /// A scalar with no quotes: a number, a truth value or text.
    Plain(String),
    Quoted(String),
    List(Vec<Node>),
    /// Each node has the line of its key.
    Map(Vec<(String, Node)>),
}

pub fn parse(bytes: &[u8], is_json: bool) -> Result<Node, Fault> {
    let mut text = decode(bytes)?.replace("\r\n", "\n").replace('\r', "\n");
    text.truncate(text.trim_end_matches(['\0', '\x1a']).len());
    if let Some(at) = text.find('\0') {
        let line = text[..at].split('\n').count();
        return fault(line, "this is not text: give a schema in YAML or JSON");
    }
    match serde_json::from_str::<serde_json::Value>(&text) {
        Ok(_) => text = json_as_yaml(&text),
        Err(error) if is_json && !text.trim().is_empty() => {
            return fault(error.line(), format!("this is not valid JSON: {error}"));
        }
        Err(_) => {}
    }
    Builder {
        text: &text,
        parser: Parser::new_from_str(&text),
        anchors: HashMap::new(),
    }
    .document()
}

fn decode(bytes: &[u8]) -> Result<String, Fault> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| match bytes {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ if std::str::from_utf8(bytes).is_ok() => (UTF_8, 0),
        _ => (WINDOWS_1252, 0),
    });
    match encoding.decode_without_bom_handling(&bytes[mark..]) {
        (text, false) => Ok(text.trim_start_matches('\u{feff}').into()),
        (text, true) => {
            let before = text.split('\u{fffd}').next().unwrap_or_default();
            let cause = format!("this is not valid {}: save it as UTF-8", encoding.name());
            fault(before.split('\n').count(), cause)
        }
    }
}

/// Valid JSON is YAML, but for tabs and for characters that are escaped as two surrogates.
fn json_as_yaml(json: &str) -> String {
    let (mut yaml, mut rest) = (String::new(), json);
    while let Some(at) = rest.find('\\') {
        yaml += &rest[..at];
        rest = &rest[at..];
        let pair = rest.get(..12).and_then(|escapes| {
            let one: char = serde_json::from_str(&format!("\"{escapes}\"")).ok()?;
            Some(format!("\\U{:08x}", u32::from(one)))
        });
        yaml += pair.as_deref().unwrap_or(&rest[..2]);
        rest = &rest[if pair.is_some() { 12 } else { 2 }..];
    }
    (yaml + rest).replace('\t', " ")
}

struct Builder<'a> {
    text: &'a str,
    parser: Parser<'a, saphyr_parser::StrInput<'a>>,
    anchors: HashMap<usize, Rc<Value>>,
}

impl<'a> Builder<'a> {
    fn next(&mut self) -> Result<(Event<'a>, usize), Fault> {
        match self.parser.next_event() {
            Some(Ok((event, span))) => Ok((event, span.start.line())),
            Some(Err(error)) => {
                let cause = format!("this is not valid YAML: {}", error.info());
                let line = error.marker().line();
                // For a tab, the parser gives the line on which the value before it began.
                let mut later = (1..).zip(self.text.lines()).skip(line.saturating_sub(1));
                match later.find(|(_, text)| text.trim_start_matches(' ').starts_with('\t')) {
                    Some((line, _)) if cause.contains("tab") => {
                        fault(line, "this is not valid YAML: indent with spaces, not tabs")
                    }
                    _ => fault(line, cause),
                }
            }
            None => Ok((Event::StreamEnd, 1)),
        }
    }

    fn document(mut self) -> Result<Node, Fault> {
        let mut root = None;
        loop {
            match self.next()? {
                (Event::StreamEnd, _) => break,
                (Event::DocumentStart(_), line) => {
                    let first = self.next()?;
                    let node = self.node(first, 0)?;
                    if !matches!(*node.value, Value::Null) && root.replace(node).is_some() {
                        return fault(line, "a second document: give each schema its own file");
                    }
                }
                _ => {}
            }
        }
        let empty = "the file is empty: a schema needs `catalogue` and `schema`";
        root.map_or_else(|| fault(1, empty), Ok)
    }

    fn node(&mut self, (event, line): (Event<'a>, usize), depth: usize) -> Result<Node, Fault> {
        if depth > MAX_DEPTH {
            return fault(line, format!("this is nested over {MAX_DEPTH} deep"));
        }
        let (value, anchor) = match event {
            Event::Scalar(text, ScalarStyle::Plain, anchor, _) => match &*text {
                "" | "~" | "null" | "Null" | "NULL" if depth == 0 => (Value::Null, anchor),
                "" | "~" => (Value::Null, anchor),
                _ => (Value::Plain(text.into()), anchor),
            },
            Event::Scalar(text, _, anchor, _) => (Value::Quoted(text.into()), anchor),
            Event::SequenceStart(anchor, _) => {
                let mut items = Vec::new();
                loop {
                    match self.next()? {
                        (Event::SequenceEnd, _) => break (Value::List(items), anchor),
                        item => items.push(self.node(item, depth + 1)?),
                    }
                }
            }
            Event::MappingStart(anchor, _) => (Value::Map(self.entries(depth + 1)?), anchor),
            Event::Alias(anchor) if self.anchors.contains_key(&anchor) => {
                let value = self.anchors[&anchor].clone();
                return Ok(Node { line, value });
            }
            _ => return fault(line, "an alias cannot stand inside what it names"),
        };
        let value = Rc::new(value);
        self.anchors.insert(anchor, value.clone());
        Ok(Node { line, value })
    }

    fn entries(&mut self, depth: usize) -> Result<Vec<(String, Node)>, Fault> {
        let (mut entries, mut merged) = (Vec::<(String, Node)>::new(), Vec::new());
        loop {
            let (key, line) = match self.next()? {
                (Event::MappingEnd, _) => break,
                (Event::Scalar(key, ..), line) => (key.into_owned(), line),
                (_, line) => return fault(line, "a key must be a word"),
            };
            let first = self.next()?;
            let value = self.node(first, depth)?.value;
            if key == "<<" {
                let sources = match &*value {
                    Value::List(items) => items.iter().map(|item| &item.value).collect(),
                    _ => vec![&value],
                };
                for source in sources {
                    match &**source {
                        Value::Map(more) if merged.len() <= MAX_KEYS => {
                            merged.extend_from_slice(more);
                        }
                        Value::Map(_) => break,
                        _ => return fault(line, "`<<` merges only mappings"),
                    }
                }
            } else if let Some((_, twin)) = entries.iter().find(|entry| entry.0 == key) {
                let cause = format!("{key:?} is already on line {}: remove one", twin.line);
                return fault(line, cause);
            } else {
                entries.push((key, Node { line, value }));
            }
            if entries.len() + merged.len() > MAX_KEYS {
                return fault(line, format!("a mapping has at most {MAX_KEYS} keys"));
            }
        }
        for entry in merged {
            if entries.iter().all(|own| own.0 != entry.0) {
                entries.push(entry);
            }
        }
        Ok(entries)
    }
}
