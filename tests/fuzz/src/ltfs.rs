//! Inputs for LTFS: the XML of a label, and of indexes.

use crate::records::Records;
use crate::{SEPARATOR, parts};

pub fn seeds() -> Vec<Vec<u8>> {
    let label = r#"<ltfslabel version="2.4"><formattime>2020-01-01T00:00:00.0Z</formattime><volumeuuid>5d217f7653e64d6f91d1c4213d94a742</volumeuuid>
<location><partition>a</partition></location><partitions><index>a</index><data>b</data></partitions><blocksize>4096</blocksize></ltfslabel>"#;
    let index = r#"<ltfsindex version="2.4"><volumeuuid>5d217f7653e64d6f91d1c4213d94a742</volumeuuid><generationnumber>2</generationnumber>
<updatetime>2020-01-01T00:00:00.0Z</updatetime><location><partition>b</partition><startblock>7</startblock></location>
<directory><name>v</name><contents><directory><name percentencoded="true">a%3A&amp;</name><contents>
<file><name>l</name><symlink>../f</symlink></file></contents></directory><file><name>f</name><length>9000</length><readonly>true</readonly>
<extendedattributes><xattr><key>k</key><value type="base64">AP8B</value></xattr></extendedattributes><extentinfo>
<extent><fileoffset>10</fileoffset><partition>b</partition><startblock>4</startblock><byteoffset>7</byteoffset><bytecount>5000</bytecount></extent>
<extent><fileoffset>8000</fileoffset><partition>a</partition><startblock>5</startblock><byteoffset>0</byteoffset><bytecount>9</bytecount></extent>
</extentinfo></file></contents></directory></ltfsindex>"#;
    let increment = r#"<ltfsincrementalindex version="2.5"><volumeuuid>5d217f7653e64d6f91d1c4213d94a742</volumeuuid><generationnumber>3</generationnumber>
<updatetime>2020-01-01T00:00:00.0Z</updatetime><location><partition>b</partition><startblock>12</startblock></location>
<previousgenerationlocation><partition>b</partition><startblock>7</startblock></previousgenerationlocation>
<directory><contents><directory><name>a:&amp;</name><contents><file><name>l</name><deleted/></file>
<directory><name>n</name><fileuid>9</fileuid><modifytime>2020-01-01T00:00:00.0Z</modifytime></directory></contents></directory>
<file><name>f</name><length>20</length><extendedattributes/></file></contents></directory></ltfsincrementalindex>"#;
    let documents = [label, index, increment].map(str::as_bytes);
    vec![documents[..2].join(SEPARATOR), documents.join(SEPARATOR)]
}

/// A label, and then indexes, each after two blocks of data. Both partitions have the same.
pub fn volume(input: &[u8]) -> bool {
    let parts = parts(input);
    let mut objects = vec![Some(b"VOL1".to_vec()), None, Some(parts[0].to_vec()), None];
    for index in parts.iter().skip(1).take(4) {
        objects.extend([Some(vec![1; 4096]), Some(vec![2; 4096]), None]);
        objects.extend(index.chunks(4096).map(|record| Some(record.to_vec())).chain([None]));
    }
    crate::volume::exercise(Records::twice(objects)).is_ok()
}
