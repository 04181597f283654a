//! Header fields, kept in the form that HTTP/1 sends them in, so that writing them is one copy.
//!
//! Every name is a token and no value holds a line break. Whatever adds a field has checked that.

use covey_config::HeaderEdits;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::{Name, Names};

/// The fields of one header or trailer, in order.
#[derive(Clone, Debug, Default)]
pub(crate) struct Fields {
    /// `Name: value\r\n` for each field.
    text: Vec<u8>,
    slots: Vec<Slot>,
    present: Names,
}

#[derive(Clone, Copy, Debug)]
struct Slot {
    name: Name,
    start: u32,
    colon: u32,
    end: u32,
}

#[derive(Clone, Copy)]
pub(crate) struct Field<'a> {
    pub known: Name,
    pub name: &'a [u8],
    pub value: &'a [u8],
}

impl Fields {
    /// Leaves room for the fields that the gateway adds.
    pub fn with_room_for(count: usize, bytes: usize) -> Self {
        Self { text: Vec::with_capacity(bytes + 320), slots: Vec::with_capacity(count + 8), present: Names::default() }
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    /// The bytes of all names and values.
    pub fn size(&self) -> usize {
        self.text.len() - self.len() * ": \r\n".len()
    }

    pub fn as_h1(&self) -> &[u8] {
        &self.text
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Field<'_>> {
        self.slots.iter().map(|slot| slot.field(&self.text))
    }

    pub fn has(&self, name: Name) -> bool {
        self.present.contains(name)
    }

    pub fn get(&self, name: Name) -> Option<&[u8]> {
        self.all(name).next()
    }

    pub fn all(&self, name: Name) -> impl DoubleEndedIterator<Item = &[u8]> {
        let slots = if self.has(name) { &self.slots[..] } else { &[] };
        slots.iter().filter(move |slot| slot.name == name).map(|slot| slot.field(&self.text).value)
    }

    /// The items of a comma-separated list, which may be spread over several fields.
    pub fn items(&self, name: Name) -> impl DoubleEndedIterator<Item = &[u8]> {
        let items = self.all(name).flat_map(|value| value.split(|&byte| byte == b','));
        items.map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
    }

    pub fn lists(&self, name: Name, item: &str) -> bool {
        self.items(name).any(|listed| listed.eq_ignore_ascii_case(item.as_bytes()))
    }

    /// The first value under any name, known or not.
    pub fn find(&self, name: &str) -> Option<&[u8]> {
        self.iter().find(|field| field.is(name)).map(|field| field.value)
    }

    pub fn find_all(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        self.iter().filter(move |field| field.is(name)).map(|field| field.value)
    }

    pub fn add(&mut self, name: Name, value: &[u8]) {
        self.push(Field { known: name, name: name.text().as_bytes(), value });
    }

    pub fn add_if_absent(&mut self, name: Name, value: &[u8]) {
        if !self.has(name) {
            self.add(name, value);
        }
    }

    pub fn append(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.push(Field { known: Name::of(name.as_ref()), name: name.as_ref(), value: value.as_ref() });
    }

    pub fn remove(&mut self, names: Names) {
        if self.present.overlaps(names) {
            self.retain(|field| !names.contains(field.known));
        }
    }

    /// Removes what was meant for the last hop only, and `also`.
    pub fn keep_end_to_end(&mut self, also: Names) {
        let is_option =
            |item: &&[u8]| !item.eq_ignore_ascii_case(b"keep-alive") && !item.eq_ignore_ascii_case(b"close");
        let named: Vec<Vec<u8>> = self.items(Name::Connection).filter(is_option).map(<[u8]>::to_vec).collect();
        if !named.is_empty() {
            // A request is routed by its host, so it must also be served by it.
            self.retain(|field| field.known == Name::Host || !named.iter().any(|name| field.is(name)));
        }
        self.remove(Names::HOP_BY_HOP | also);
    }

    pub fn edit(&mut self, edits: &HeaderEdits) {
        for (from, to) in &edits.rename {
            let values: Vec<_> = self.iter().filter(|field| field.is(from)).map(|field| field.value.to_vec()).collect();
            if !values.is_empty() {
                self.retain(|field| !field.is(from) && !field.is(to));
                values.iter().for_each(|value| self.append(to, value));
            }
        }
        edits.remove.iter().for_each(|name| self.remove_named(name));
        for (name, value) in &edits.replace {
            if self.find(name).is_some() {
                self.set(name, value);
            }
        }
        edits.set.iter().for_each(|(name, _)| self.remove_named(name));
        edits.set.iter().for_each(|(name, value)| self.append(name, value));
        for (name, value) in &edits.set_if_absent {
            if self.find(name).is_none() {
                self.append(name, value);
            }
        }
        edits.add.iter().for_each(|(name, value)| self.append(name, value));
    }

    pub fn set(&mut self, name: &str, value: impl AsRef<[u8]>) {
        self.remove_named(name);
        self.append(name, value);
    }

    pub fn remove_named(&mut self, name: &str) {
        self.retain(|field| !field.is(name));
    }

    pub fn retain(&mut self, keep: impl Fn(Field<'_>) -> bool) {
        let (text, mut length, mut present) = (&mut self.text, 0, Names::default());
        self.slots.retain_mut(|slot| {
            let kept = keep(slot.field(text));
            if kept {
                let gap = slot.start - length;
                if gap > 0 {
                    text.copy_within(slot.start as usize..slot.end as usize, length as usize);
                    *slot = Slot { start: length, colon: slot.colon - gap, end: slot.end - gap, ..*slot };
                }
                length = slot.end;
                present.insert(slot.name);
            }
            kept
        });
        self.text.truncate(length as usize);
        self.present = present;
    }

    /// A copy with room to add to.
    pub fn copy(&self) -> Self {
        let mut copy = Self { present: self.present, ..Self::with_room_for(self.len(), self.text.len()) };
        copy.text.extend_from_slice(&self.text);
        copy.slots.extend_from_slice(&self.slots);
        copy
    }

    /// The fields as HTTP/2 carries them, where the host is not a field.
    pub fn to_h2(&self) -> HeaderMap {
        let mut map = HeaderMap::with_capacity(self.len() + 1);
        for field in self.iter().filter(|field| !matches!(field.known, Name::Host | Name::Connection)) {
            if let (Ok(name), Ok(value)) = (HeaderName::from_bytes(field.name), HeaderValue::from_bytes(field.value)) {
                map.append(name, value);
            }
        }
        map
    }

    #[inline]
    fn push(&mut self, Field { known, name, value }: Field<'_>) {
        let start = self.text.len() as u32;
        self.text.extend_from_slice(name);
        self.text.extend_from_slice(b": ");
        self.text.extend_from_slice(value);
        self.text.extend_from_slice(b"\r\n");
        self.slots.push(Slot { name: known, start, colon: start + name.len() as u32, end: self.text.len() as u32 });
        self.present.insert(known);
    }
}

impl covey_router::Headers for Fields {
    fn field(&self, index: usize) -> Option<(&[u8], &[u8])> {
        self.slots.get(index).map(|slot| slot.field(&self.text)).map(|field| (field.name, field.value))
    }
}

impl From<&HeaderMap> for Fields {
    fn from(map: &HeaderMap) -> Self {
        let mut fields = Self::with_room_for(map.len(), 48 * map.len());
        map.iter().for_each(|(name, value)| fields.append(name, value.as_bytes().trim_ascii()));
        fields
    }
}

impl Slot {
    fn field(self, text: &[u8]) -> Field<'_> {
        let start = self.start as usize;
        let colon = self.colon as usize;
        let end = self.end as usize;
        Field { known: self.name, name: &text[start..colon], value: &text[colon + 2..end - 2] }
    }
}

impl Field<'_> {
    pub fn is(&self, name: impl AsRef<[u8]>) -> bool {
        self.name.eq_ignore_ascii_case(name.as_ref())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fields(lines: &[&str]) -> Fields {
        let mut fields = Fields::default();
        lines.iter().filter_map(|line| line.split_once(": ")).for_each(|(name, value)| fields.append(name, value));
        fields
    }

    fn lines(fields: &Fields) -> Vec<&str> {
        str::from_utf8(fields.as_h1()).unwrap().lines().collect()
    }

    #[test]
    fn what_connection_names_goes_with_it_but_the_host_stays() {
        let mut fields =
            fields(&["connection: A, host", "Host: h", "a: 1", "TE: x", "B: 2", "Connection: ,c", "C: 3", "D: "]);
        fields.keep_end_to_end(Names::default());
        assert_eq!(lines(&fields), ["Host: h", "B: 2", "D: "]);
        assert!(fields.has(Name::Host) && !fields.has(Name::Te));
        assert_eq!((fields.find("b"), fields.find("d"), fields.size()), (Some(&b"2"[..]), Some(&b""[..]), 8));
    }

    #[test]
    fn every_spelling_of_a_forwarding_header_is_recognised() {
        let mut fields = fields(&["X_Forwarded_For: a", "x-forwarded-port: 1", "X-Real-IP: a", "X-Forward: kept"]);
        fields.remove(Names::FORWARDING);
        assert_eq!(lines(&fields), ["X-Forward: kept"]);
    }

    #[test]
    fn edits_rename_then_remove_then_set_then_add() {
        let pair = |name: &str, value: &str| vec![(name.to_owned(), value.to_owned())];
        let edits = HeaderEdits {
            rename: pair("a", "B"),
            remove: vec!["c".into()],
            set: pair("D", "4"),
            add: pair("b", "5"),
            ..HeaderEdits::default()
        };
        let mut fields = fields(&["A: 1", "b: forged", "a: 2", "C: 3", "d: x", "d: y"]);
        fields.edit(&edits);
        assert_eq!(lines(&fields), ["B: 1", "B: 2", "D: 4", "b: 5"]);
    }
}
