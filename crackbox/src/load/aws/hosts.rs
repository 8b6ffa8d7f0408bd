//! The hosts of AWS's services.
//!
//! They are listed one by one, because anybody can rent a name under `amazonaws.com` and read what is sent to it.

/// A region that is not here yet is reached with `--aws-endpoint`.
const REGIONS: &str = "af-south-1 ap-east-1 ap-east-2 ap-northeast-1 ap-northeast-2 ap-northeast-3 ap-south-1 ap-south-2 \
    ap-southeast-1 ap-southeast-2 ap-southeast-3 ap-southeast-4 ap-southeast-5 ap-southeast-6 ap-southeast-7 ca-central-1 \
    ca-west-1 cn-north-1 cn-northwest-1 eu-central-1 eu-central-2 eu-north-1 eu-south-1 eu-south-2 eu-west-1 eu-west-2 \
    eu-west-3 il-central-1 me-central-1 me-south-1 me-west-1 mx-central-1 sa-east-1 sa-west-1 us-east-1 us-east-2 \
    us-gov-east-1 us-gov-west-1 us-west-1 us-west-2";
/// These also have a host with no region in its name.
const GLOBAL: [&str; 6] = ["budgets", "cloudfront", "iam", "route53", "s3", "sts"];

/// The name under which a service is signed for, given that name or the one that the AWS CLI has for it.
pub(super) fn signing_name(name: &str) -> &str {
    match name {
        "bedrock-agent" | "bedrock-agent-runtime" | "bedrock-runtime" => "bedrock",
        "cloudwatch" => "monitoring",
        "dynamodbstreams" => "dynamodb",
        "efs" => "elasticfilesystem",
        "elb" | "elbv2" => "elasticloadbalancing",
        "emr" => "elasticmapreduce",
        "opensearch" => "es",
        "s3api" => "s3",
        "sagemaker-runtime" => "sagemaker",
        "sesv2" => "ses",
        "stepfunctions" => "states",
        name => name,
    }
}

/// The hosts of a service in every region, as a secret's hosts are written.
pub(super) fn of(service: &str) -> Vec<String> {
    let prefixes: &[&str] = match service {
        "bedrock" => &["bedrock", "bedrock-agent", "bedrock-agent-runtime", "bedrock-runtime"],
        "dynamodb" => &["dynamodb", "streams.dynamodb"],
        "ecr" => &["api.ecr"],
        "ecr-public" => &["api.ecr-public"],
        // A bucket's name comes first. What is sent there is read by S3, and not by the bucket's owner.
        "s3" => &["s3", "*.s3"],
        "sagemaker" => &["api.sagemaker", "runtime.sagemaker"],
        "ses" => &["email"],
        _ => &[service],
    };
    let mut hosts = Vec::new();
    for prefix in prefixes {
        if GLOBAL.contains(&service) {
            hosts.push(format!("{prefix}.amazonaws.com"));
        }
        for region in REGIONS.split_whitespace() {
            let country = if region.starts_with("cn-") { ".cn" } else { "" };
            hosts.push(format!("{prefix}.{region}.amazonaws.com{country}"));
        }
    }
    hosts
}
