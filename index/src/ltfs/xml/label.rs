//! The two labels that open each partition of an LTFS volume.

use std::io::BufRead;

use tapecore::Partition;

use super::header::Letters;
use super::parser::{Xml, required};
use super::time::Time;
use super::{CREATOR, DECLARATION, VERSION, is_tapefs_creator};
use crate::{Error, Label, Result};

/// An LTFS label, converted to a [`Label`]. It has no name or barcode.
pub struct StandardLabel {
    pub label: Label,
    pub letters: Letters,
    /// Whether tapefs formatted the volume.
    pub is_ours: bool,
}

impl StandardLabel {
    /// The label that was found in `partition`. None if `record` is something else.
    pub fn parse(record: &[u8], partition: Partition) -> Result<Option<Self>> {
        let parsed = Xml::open(record, &["ltfslabel"])
            .and_then(|(mut xml, _)| Self::read(&mut xml, partition));
        match parsed {
            Err(Error::Malformed(_)) => Ok(None),
            parsed => parsed.map(Some),
        }
    }

    fn read(xml: &mut Xml<impl BufRead>, partition: Partition) -> Result<Self> {
        let mut is_ours = false;
        let mut compression = true;
        let mut id = None;
        let mut time = None;
        let mut block_bytes = None;
        let mut here = None;
        let mut index = None;
        let mut data = None;
        let mut depth = 1;
        while depth > 0 {
            let Some(element) = xml.child()? else {
                depth -= 1;
                continue;
            };
            match element.name() {
                "location" | "partitions" => depth += 1,
                "creator" => is_ours = is_tapefs_creator(&xml.text()?),
                "formattime" => time = Some(Time::nearest_to(&xml.text()?).0),
                "volumeuuid" => id = Some(xml.value()?),
                "blocksize" => block_bytes = Some(xml.value()?),
                "compression" => compression = xml.flag()?,
                "partition" => here = Some(xml.value::<char>()?),
                "index" => index = Some(xml.value()?),
                "data" => data = Some(xml.value()?),
                _ => xml.skip()?,
            }
        }
        let index = required(index, "index")?;
        let data = required(data, "data")?;
        let index_first = (required(here, "partition")? == index) == (partition == Partition(0));
        let letters = Letters(if index_first { [index, data] } else { [data, index] });
        let label = Label {
            id: required(id, "volumeuuid")?,
            name: String::new(),
            barcode: String::new(),
            formatted: time.unwrap_or_default(),
            block_bytes: required(block_bytes, "blocksize")?,
            compression,
            data_partition: letters.partition(data)?,
            index_partition: Some(letters.partition(index)?),
            ltfs: true,
        };
        label.validate()?;
        Ok(Self { label, letters, is_ours })
    }
}

/// The ANSI VOL1 record. In LTFS its serial number is six capitals and digits, or else blank.
pub fn volume_record(barcode: &str) -> Vec<u8> {
    let serial =
        barcode.get(..6).filter(|serial| serial.bytes().all(|byte| byte.is_ascii_alphanumeric()));
    format!("VOL1{:6}L{:13}{:55}4", serial.unwrap_or_default().to_uppercase(), "", "LTFS").into()
}

pub fn label_xml(label: &Label, partition: Partition) -> Vec<u8> {
    let Label { id, block_bytes, compression, .. } = label;
    let time = Time(label.formatted);
    let here = Letters::OURS.of(partition);
    let [index, data] = Letters::OURS.0;
    format!(
        "{DECLARATION}\n<ltfslabel version=\"{VERSION}\">\n\
         <creator>{CREATOR}</creator>\n\
         <formattime>{time}</formattime>\n\
         <volumeuuid>{id}</volumeuuid>\n\
         <location><partition>{here}</partition></location>\n\
         <partitions><index>{index}</index><data>{data}</data></partitions>\n\
         <blocksize>{block_bytes}</blocksize>\n\
         <compression>{compression}</compression>\n\
         </ltfslabel>\n"
    )
    .into()
}
