"""`a2bas` with one more route, an empty one, for single predictions to be measured against."""

import sys

from fastapi import FastAPI

from app.http.routing import guarded_router

router = guarded_router()
# For uvicorn to serve with nothing of a2bas at all.
bare = FastAPI()


@bare.get("/health/ready")
@router.get("/empty")
async def empty() -> None:
    return None


if __name__ == "__main__":
    from app import main as service
    from app.cli.main import main

    # FastAPI tries routes in order, so it goes first.
    service.FEATURES.insert(0, sys.modules[__name__])
    main()
