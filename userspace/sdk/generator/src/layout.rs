//! Where a shared object lies in its table. This is a stored format: see docs/formats.md.

use crate::schema::{Field, Schema};
use xxhash_rust::xxh3::xxh3_64;

const MAGIC: u64 = u64::from_le_bytes(*b"ATOMIKOB");
const VERSION: u64 = 1;

pub struct Layout<'a> {
    /// The states of the first contexts: the magic, the version, and a hash of the layout.
    pub header: [u64; 3],
    /// The fields by name, each with the address of its stamp. Its words follow that.
    pub places: Vec<(&'a Field, usize)>,
    pub contexts: usize,
}

impl<'a> Layout<'a> {
    pub fn of(schema: &'a Schema) -> Self {
        let mut fields: Vec<_> = schema.fields.iter().collect();
        fields.sort_by_key(|field| &field.name);
        let mut text = format!("{VERSION} {}", schema.title());
        let (mut places, mut contexts) = (Vec::new(), 3);
        for field in fields {
            text += &format!(" {}:{}", field.name, field.width);
            places.push((field, contexts));
            contexts += 1 + field.words();
        }
        Self {
            header: [MAGIC, VERSION, xxh3_64(text.as_bytes())],
            places,
            contexts,
        }
    }
}
