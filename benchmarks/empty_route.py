"""`a2bas` with one more route, an empty one, for single predictions to be measured against."""

import sys

from fastapi import APIRouter

router = APIRouter()


@router.get("/empty")
async def empty() -> None:
    return None


if __name__ == "__main__":
    from app import main as service
    from app.cli.main import main

    service.FEATURES.append(sys.modules[__name__])
    main()
