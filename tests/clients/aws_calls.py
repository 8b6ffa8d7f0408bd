"""Calls MinIO with boto3. The first argument names one of the functions below, and the rest are its arguments."""

import base64
import hashlib
import hmac
import io
import json
import os
import sys

import boto3
import botocore.auth
import botocore.awsrequest
import botocore.config
import botocore.exceptions
import requests

BUCKET = "shelf"
ODD_KEY = "a folder/naïve 文件 +&=%2F(1)~.txt"


def client(service="s3", **config):
    return boto3.client(service, config=botocore.config.Config(retries={"total_max_attempts": 1}, **config))


def everyday():
    """Uploads in three of the forms of payload. The fourth is in `signed_chunks`, and a body with no hash in `session`."""
    s3 = client()
    s3.create_bucket(Bucket=BUCKET)
    unchecked = {"request_checksum_calculation": "when_required"}
    sent = []
    for form, sender in {
        "STREAMING-UNSIGNED-PAYLOAD-TRAILER": client(),
        "UNSIGNED-PAYLOAD": client(**unchecked, s3={"payload_signing_enabled": False}),
        None: client(**unchecked, s3={"payload_signing_enabled": True}),
    }.items():
        sender.meta.events.register(
            "before-send", lambda request, **_: sent.append(request.headers["X-Amz-Content-SHA256"])
        )
        content = os.urandom(100_000)
        sender.put_object(Bucket=BUCKET, Key=ODD_KEY, Body=content, Metadata={"note": "two  spaces"})
        assert s3.get_object(Bucket=BUCKET, Key=ODD_KEY)["Body"].read() == content
        assert sent[-1].decode() == (form or hashlib.sha256(content).hexdigest()), sent

    content = os.urandom(11 << 20)
    s3.upload_fileobj(io.BytesIO(content), BUCKET, "parts")
    assert s3.head_object(Bucket=BUCKET, Key="parts")["ETag"].endswith('-2"')
    assert (
        s3.get_object(Bucket=BUCKET, Key="parts", Range="bytes=9000000-9000099")["Body"].read()
        == content[9000000:9000100]
    )
    s3.copy_object(Bucket=BUCKET, Key="copy", CopySource={"Bucket": BUCKET, "Key": ODD_KEY})
    s3.delete_objects(Bucket=BUCKET, Delete={"Objects": [{"Key": "copy"}]})
    assert [item["Key"] for item in s3.list_objects_v2(Bucket=BUCKET)["Contents"]] == [ODD_KEY, "parts"]
    assert s3.list_objects_v2(Bucket=BUCKET, Prefix="a folder/naïve 文件 +")["KeyCount"] == 1

    for signer in (client(signature_version="s3v4"), s3):
        where = {"Bucket": BUCKET, "Key": ODD_KEY}
        url = signer.generate_presigned_url("put_object", where)
        requests.put(url, data=url).raise_for_status()
        as_text = where | {"ResponseContentType": "text/plain"}
        assert requests.get(signer.generate_presigned_url("get_object", as_text, 86_400)).text == url
        altered = requests.put(url.replace("folder", "other"))
        assert altered.status_code == 403 and "crackbox denied" in altered.text, altered.text
        print("presigned with version", 2 if "AWSAccessKeyId" in url else 4)
    assert requests.get(s3.generate_presigned_url("get_object", where, -60)).status_code == 403


def signed_chunks():
    """boto3 signs no chunks, as the SDKs for Java and .NET do, so they are signed here."""
    credentials = boto3.Session().get_credentials()
    pieces = [os.urandom(70_000), os.urandom(70_000), b"end", b""]
    content = b"".join(pieces)
    checksum = "x-amz-checksum-sha256:" + base64.b64encode(hashlib.sha256(content).digest()).decode()

    def upload(key, has_trailer, spoils):
        form = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" + "-TRAILER" * has_trailer
        headers = {"x-amz-content-sha256": form, "x-amz-decoded-content-length": str(len(content))}
        headers |= {"content-encoding": "aws-chunked"} | (
            {"x-amz-trailer": "x-amz-checksum-sha256"} if has_trailer else {}
        )
        request = botocore.awsrequest.AWSRequest("PUT", f"{os.environ['AWS_ENDPOINT_URL']}/{BUCKET}/{key}", headers)
        botocore.auth.SigV4Auth(credentials, "s3", "us-east-1").add_auth(request)
        time, last = request.headers["X-Amz-Date"], request.headers["Authorization"][-64:]
        scope = f"{time[:8]}/us-east-1/s3/aws4_request"
        signing_key = f"AWS4{credentials.secret_key}".encode()
        for part in scope.split("/"):
            signing_key = hmac.digest(signing_key, part.encode(), "sha256")

        def sign(kind, *signed):
            lines = [
                f"AWS4-HMAC-SHA256-{kind}",
                time,
                scope,
                last,
                *(hashlib.sha256(each).hexdigest() for each in signed),
            ]
            return hmac.digest(signing_key, "\n".join(lines).encode(), "sha256").hex()

        body = b""
        for piece in pieces:
            last = sign("PAYLOAD", b"", piece)
            body += f"{len(piece):x};chunk-signature={last}\r\n".encode() + (piece + b"\r\n" if piece else b"")
        if has_trailer:
            signature = sign("TRAILER", f"{checksum}\n".encode())
            body += f"{checksum}\r\nx-amz-trailer-signature:{signature}\r\n".encode()
        body = body.replace(b"\r\nend\r\n", b"\r\nEND\r\n") if spoils else body
        return requests.put(request.url, headers=dict(request.headers), data=body + b"\r\n")

    s3 = client()
    for has_trailer in (False, True):
        reply = upload(f"chunks-{has_trailer}", has_trailer, False)
        assert reply.ok, reply.text
        assert s3.get_object(Bucket=BUCKET, Key=f"chunks-{has_trailer}")["Body"].read() == content
    assert not upload("spoilt", False, True).ok
    assert s3.list_objects_v2(Bucket=BUCKET, Prefix="spoilt")["KeyCount"] == 0


def bucket_in_host():
    signer = client(s3={"addressing_style": "virtual"})
    requests.get(signer.generate_presigned_url("get_object", {"Bucket": BUCKET, "Key": ODD_KEY})).raise_for_status()


def upload(mebibytes):
    s3 = client(read_timeout=600)
    s3.create_bucket(Bucket=f"sized-{mebibytes}")
    with open("zeros", "w+b") as file:
        file.truncate(int(mebibytes) << 20)
        s3.put_object(Bucket=f"sized-{mebibytes}", Key="zeros", Body=file)
    assert s3.head_object(Bucket=f"sized-{mebibytes}", Key="zeros")["ContentLength"] == int(mebibytes) << 20


def session():
    """Prints new credentials."""
    role = {"RoleArn": "arn:aws:iam::000000000000:role/any", "RoleSessionName": "test"}
    print(json.dumps(client("sts").assume_role(**role)["Credentials"], default=str))


def attempt(*calls):
    """Makes each call, which is `SERVICE METHOD JSON`, and prints whether crackbox refused it."""
    replies = []
    for call in calls:
        service, method, arguments = call.split(" ", 2)
        caller = client(service, parameter_validation=False)
        caller.meta.events.register("before-parse", lambda response_dict, **_: replies.append(response_dict))
        replies.clear()
        try:
            getattr(caller, method)(**json.loads(arguments))
        except botocore.exceptions.ClientError as error:
            print(f"{method}: {error.response['Error']['Message']}")
        except Exception:
            # The test origin's greeting is not what any service would say.
            assert replies, call
        if b"hello from the origin" in replies[0]["body"]:
            print(f"{method}: passed")


globals()[sys.argv[1]](*sys.argv[2:])
